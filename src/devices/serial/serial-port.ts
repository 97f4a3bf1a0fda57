import { errorMessage } from "../../base/errors.ts";
import type { InspectNode } from "../../base/inspect.ts";
import { logger } from "../../base/log.ts";
import { concatBytes } from "../../base/wire.ts";
import type { UartLine } from "../../hv/uart-line.ts";
import { type Aml, ioPorts } from "../../firmware/acpi/aml.ts";
import { isaDevice } from "../../firmware/acpi/dsdt.ts";

/** Receives the guest's output, and may keep the bytes. If it returns a promise, the guest is held back until that settles. */
export type SerialSink = (bytes: Uint8Array) => unknown;

interface PendingWrite {
  bytes: Uint8Array;
  readonly resolve: () => void;
}

const log = logger("serial");
/** A loader may print one character a call, so the firmware's output is gathered for this long. */
const OUTPUT_DELAY_MS = 4;
/** A stalled sink holds the firmware back for at most this long. With no limit, the processor could not be paused meanwhile. */
const LONGEST_HOLD_MS = 1000;

/** COM1 and COM2. */
const PLACES = [
  { port: 0x3f8, irq: 4 },
  { port: 0x2f8, irq: 3 },
] as const;

export function serialNode(index: 0 | 1): Aml {
  const { port, irq } = PLACES[index];
  return isaDevice(`UAR${index + 1}`, "PNP0501", index + 1, ioPorts(port, 8), irq);
}

/** A byte stream to and from one of the guest's UARTs. It loses nothing in either direction. */
export class SerialPort {
  readonly #line: UartLine;
  readonly #sink: SerialSink;
  readonly #writes: PendingWrite[] = [];
  /** The sink's calls that have not finished. */
  readonly #deliveries = new Set<Promise<void>>();
  #outputDue = false;
  #isInputHeld = false;
  #bytesToGuest = 0;
  #bytesFromGuest = 0;

  constructor(line: UartLine, sink: SerialSink) {
    this.#line = line;
    this.#sink = sink;
    line.peer = { poll: () => this.#poll(), flush: () => this.#deliver() };
  }

  /** Resolves when the UART has taken all the bytes, which must not change until then. */
  write(bytes: Uint8Array): Promise<void> {
    return new Promise((resolve) => {
      this.#writes.push({ bytes, resolve });
      this.#feed();
    });
  }

  get isInputHeld(): boolean {
    return this.#isInputHeld;
  }

  /** Runs `action`. What is written meanwhile reaches the guest only afterwards. */
  async holdInput(action: () => Promise<void>): Promise<void> {
    this.#isInputHeld = true;
    try {
      await action();
    } finally {
      this.#isInputHeld = false;
      this.#feed();
    }
  }

  /** Resolves when the sink has finished with all that the guest has sent so far. */
  async drain(): Promise<void> {
    this.#deliver();
    await Promise.all(this.#deliveries);
  }

  // The guest's end of the line, for the firmware to use while the processor waits in an exit.

  async transmit(bytes: Uint8Array): Promise<void> {
    for (let sent = this.#line.putOutput(bytes); sent < bytes.length; sent += this.#line.putOutput(bytes.subarray(sent))) {
      await Promise.race([this.drain(), new Promise((resolve) => setTimeout(resolve, LONGEST_HOLD_MS))]);
    }
    if (this.#outputDue) return;
    this.#outputDue = true;
    setTimeout(() => {
      this.#outputDue = false;
      this.#poll();
    }, OUTPUT_DELAY_MS);
  }

  peek(limit: number): Uint8Array {
    return this.#line.unreadInput(limit);
  }

  consume(count: number): void {
    this.#line.takeInput(count);
    this.#feed();
  }

  /** Drops the input that the guest has not read. Call it only while the partition is paused. */
  reset(): void {
    this.dropQueued();
    this.dropSent();
  }

  /** Drops the input that the UART has had no room for. */
  dropQueued(): void {
    for (const write of this.#writes.splice(0)) write.resolve();
  }

  /** Drops the input that waits in the UART. Call it only while the partition is paused. */
  dropSent(): void {
    this.#line.discardInput();
  }

  /** The input that a snapshot must keep. Output needs no saving, because a partition delivers all of it as it pauses. */
  get unreadInput(): Uint8Array {
    return concatBytes([this.#line.unreadInput(), ...this.#writes.map((write) => write.bytes)]);
  }

  inspect(): InspectNode {
    return {
      ...this.#line.inspect(),
      queuedInput: this.#writes.reduce((total, write) => total + write.bytes.length, 0),
      bytesToGuest: this.#bytesToGuest,
      bytesFromGuest: this.#bytesFromGuest,
    };
  }

  #poll(): void {
    this.#feed();
    if (this.#deliveries.size === 0) this.#deliver();
  }

  #feed(): void {
    if (this.#isInputHeld) return;
    let finished = 0;
    for (const write of this.#writes) {
      const count = this.#line.write(write.bytes);
      this.#bytesToGuest += count;
      write.bytes = write.bytes.subarray(count);
      if (write.bytes.length > 0) break;
      write.resolve();
      finished++;
    }
    this.#writes.splice(0, finished);
  }

  #deliver(): void {
    const bytes = this.#line.read();
    if (bytes.length === 0) return;
    this.#bytesFromGuest += bytes.length;
    const result = this.#sink(bytes);
    if (!(result instanceof Promise)) return;
    const delivery = result
      .catch((error: unknown) => log.warn(`output was not delivered: ${errorMessage(error)}`))
      .then(() => {
        this.#deliveries.delete(delivery);
        this.#poll();
      });
    this.#deliveries.add(delivery);
  }
}
