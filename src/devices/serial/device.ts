import { decodeState, encodeState } from "../../base/saved-state.ts";
import type { Aml } from "../../firmware/acpi/aml.ts";
import type { Device, DeviceContext } from "../device.ts";
import type { ConsolePart } from "./module.ts";
import { SerialPort, serialNode } from "./serial-port.ts";
import { ConsoleStateSchema } from "./state_pb.ts";

/** How much of the console's output a snapshot keeps, in UTF-16 code units. */
const SAVED_SCROLLBACK = 256 * 1024;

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
  readonly #context: DeviceContext<unknown, ConsolePart>;
  readonly #decoder = new TextDecoder();
  #scrollback = "";

  constructor(context: DeviceContext<unknown, ConsolePart>) {
    this.#context = context;
    this.port = new SerialPort(context.partition.uarts[0]!, (bytes) => {
      this.onOutput?.(bytes);
      this.#scrollback += this.#decoder.decode(bytes, { stream: true });
      if (this.#scrollback.length > 2 * SAVED_SCROLLBACK) this.#scrollback = this.#scrollback.slice(-SAVED_SCROLLBACK);
      return context.owner.output(bytes);
    });
  }

  async type(bytes: Uint8Array): Promise<void> {
    if (!this.#context.machine.halt) await this.port.write(bytes);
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
  }

  inspect(): ReturnType<SerialPort["inspect"]> {
    return this.port.inspect();
  }
}

export function create(context: DeviceContext<unknown, ConsolePart>): ConsolePort {
  return new ConsolePort(context);
}

export function acpi(): Aml[] {
  return [serialNode(0)];
}
