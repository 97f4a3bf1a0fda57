// Keeps gdb's idea of where Linux is in step with KASLR, as far as the protocol allows.
//
// gdb asks where its program lies only once, as it connects. So if the kernel then starts somewhere else, after a reboot or a boot loader,
// the guest is stopped at the kernel's first virtual address, before it can pass a breakpoint that gdb has put in the wrong place.
// bin/tabvisor-gdb.py moves gdb's symbols at such a stop.

import { hex } from "../../base/inspect.ts";
import type { Debugger } from "../debugger.ts";
import { decodeText, encodeText, parseHex } from "./packets.ts";

const SYMBOL = "_text";

export class KernelSymbols {
  readonly #core: Debugger;
  /** Where gdb has `_text`, if its program has that symbol. */
  #assumed: bigint | undefined;

  constructor(core: Debugger) {
    this.#core = core;
  }

  /** The reply to `qOffsets`. gdb moves all of its program by as much as the first segment. */
  offsets(): string {
    const text = this.#core.kernelText();
    return text === undefined ? "" : `TextSeg=${text.toString(16)}`;
  }

  /** The reply to `qSymbol`. gdb offers to look up symbols whenever it has loaded some, and then sends each answer. */
  lookUp(value: string, name: string): string {
    if (!name) return `qSymbol:${encodeText(SYMBOL)}`;
    if (decodeText(name) === SYMBOL) this.#assumed = value ? parseHex(value) : undefined;
    return "OK";
  }

  /** Whether gdb's program may be a kernel. */
  get areLoaded(): boolean {
    return this.#assumed !== undefined;
  }

  /** A sentence for the user, if gdb's symbols are not where the kernel is. */
  mismatch(): string | undefined {
    const text = this.#assumed === undefined ? undefined : this.#core.kernelText();
    if (text === undefined || text === this.#assumed) return undefined;
    return `KASLR has put ${SYMBOL} at ${hex(text)}, and gdb had it at ${hex(this.#assumed!)}`;
  }
}
