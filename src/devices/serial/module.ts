import { HaltError } from "../../base/halt.ts";
import { defineModule, inFolder, type Owner, type OwnerPart } from "../module.ts";
import { type MachineConsole, SerialConsole } from "./console.ts";
import type { ConsolePort } from "./device.ts";

const LINE_FEED = 10;
const CARRIAGE_RETURN = 13;

export interface ConsoleApi {
  /** The first serial port, which works with any guest. */
  readonly console: MachineConsole;
}

/** Takes the guest's output to the user's `console`. */
export class ConsolePart implements OwnerPart {
  readonly console: SerialConsole;
  readonly #handedOut: Promise<void>;

  constructor(owner: Owner<ConsolePort>) {
    // Input for a machine that has ended is dropped, as on a real line.
    const unlessEnded = (error: unknown): Promise<void> | undefined => (error instanceof HaltError ? undefined : Promise.reject(error));
    this.#handedOut = owner.handedOut;
    this.console = new SerialConsole({
      write: (bytes) => {
        // A terminal answers the guest's queries by itself, but never ends a line.
        if (bytes.includes(CARRIAGE_RETURN) || bytes.includes(LINE_FEED)) owner.noteInput();
        return owner.call((port) => port.type(bytes)).catch(unlessEnded);
      },
      interrupt: () => owner.call((port) => port.interrupt()).catch(unlessEnded),
      resize: (columns, rows) => void owner.call((port) => port.resize({ columns, rows })).catch(unlessEnded),
    });
  }

  /** The port's further output waits until this resolves. */
  async output(bytes: Uint8Array): Promise<void> {
    await this.#handedOut;
    return this.console.receive(bytes);
  }

  restored(scrollback: string): void {
    this.console.restore(scrollback);
  }

  changed(ended: HaltError | undefined): void {
    this.console.setEnded(ended);
  }
}

/** COM1, the guest's console. */
export const serial = defineModule({
  name: "com1",
  code: inFolder<ConsolePort>("serial"),
  part: (owner) => new ConsolePart(owner),
  api: (_, part): ConsoleApi => ({ console: part.console }),
});
