import { decodeState, encodeState } from "../../base/saved-state.ts";
import type { Aml } from "../../firmware/acpi/aml.ts";
import type { Device, DeviceContext } from "../device.ts";
import type { ConsolePart } from "./module.ts";
import { SerialPort, serialNode } from "./serial-port.ts";
import { ConsoleStateSchema } from "./state_pb.ts";

/** How much of the console's output a snapshot keeps, in UTF-16 code units. */
const SAVED_SCROLLBACK = 256 * 1024;
/** A Linux terminal holds this much unread input. With less than that before it, a Ctrl+C cannot get stuck. */
const TERMINAL_BUFFER = 4095;
const CTRL_C = 3;

export interface ConsoleSize {
  columns: number;
  rows: number;
}

/** COM1. It remembers the end of its output, so that a restored machine's console shows what the saved one's did. */
export class ConsolePort implements Device {
  readonly port: SerialPort;
  /** A serial line cannot tell the guest the terminal's size, so another device may listen and pass it on. */
  onResize: ((size: ConsoleSize) => void) | undefined;
  /** Is given all of the guest's output. */
  onOutput: ((bytes: Uint8Array) => void) | undefined;
  /** Another device may have the guest drop the input that its kernel holds. This resolves to false if the guest has not answered. */
  flushGuest: (() => Promise<boolean>) | undefined;
  readonly #context: DeviceContext<unknown, ConsolePart>;
  readonly #decoder = new TextDecoder();
  #scrollback = "";
  /** How many bytes have been typed since the unread input was last dropped. */
  #typed = 0;

  constructor(context: DeviceContext<unknown, ConsolePart>) {
    this.#context = context;
    this.port = new SerialPort(context.partition.uarts[0]!, (bytes) => {
      this.onOutput?.(bytes);
      this.#scrollback += this.#decoder.decode(bytes, { stream: true });
      if (this.#scrollback.length > 2 * SAVED_SCROLLBACK) this.#scrollback = this.#scrollback.slice(-SAVED_SCROLLBACK);
      return context.owner.output(bytes);
    });
  }

  /** The end of what the guest has printed. */
  get scrollback(): string {
    return this.#scrollback;
  }

  async type(bytes: Uint8Array): Promise<void> {
    this.#typed += bytes.length;
    if (!this.#context.machine.halt) await this.port.write(bytes);
  }

  /** Types Ctrl+C. If it could get stuck behind earlier input, that input is dropped first. */
  async interrupt(): Promise<void> {
    const mayGetStuck = this.#typed >= TERMINAL_BUFFER && !this.port.isInputHeld && !this.#context.machine.halt;
    await Promise.all([mayGetStuck && this.#dropUnread(), this.type(Uint8Array.of(CTRL_C))]);
  }

  resize(size: ConsoleSize): void {
    this.onResize?.(size);
  }

  reset(): void {
    this.port.reset();
  }

  /** A guest that has crashed reads no more input. */
  flush(): void {
    this.reset();
  }

  save(): Uint8Array {
    return encodeState(ConsoleStateSchema, { unreadInput: this.port.unreadInput, scrollback: this.#scrollback.slice(-SAVED_SCROLLBACK) });
  }

  restore(state: Uint8Array): void {
    const { unreadInput, scrollback } = decodeState(ConsoleStateSchema, state);
    this.#scrollback = scrollback;
    void this.#context.owner.restored(scrollback);
    void this.port.write(unreadInput);
    // The saved guest may be holding a paste.
    this.#typed = TERMINAL_BUFFER;
  }

  inspect(): ReturnType<SerialPort["inspect"]> {
    return this.port.inspect();
  }

  async #dropUnread(): Promise<void> {
    this.#typed = 0;
    this.port.dropQueued();
    await this.port.holdInput(async () => {
      // The pause fails only if the guest has just ended or reset, which drops its input too.
      await this.#context.machine.whilePaused(() => this.port.dropSent()).catch(() => undefined);
      if ((await this.flushGuest?.()) === false) this.#typed = TERMINAL_BUFFER;
    });
  }
}

export function create(context: DeviceContext<unknown, ConsolePart>): ConsolePort {
  return new ConsolePort(context);
}

export function acpi(): Aml[] {
  return [serialNode(0)];
}
