// Finds a Linux panic that the guest could not report. Linux uses the crash MSRs only once hv_vmbus is loaded, and a
// kernel that cannot find its root never gets that far. It spins or reboots instead. Its log is still in memory, even if
// it has no console, so this file searches memory for the panic's line.

import { PAGE_STATES } from "../abi/memory.ts";
import { oneLine } from "../base/errors.ts";
import { PAGE_SIZE } from "../base/size.ts";
import type { GuestMemory } from "../memory/guest-memory.ts";
import { APIC_PAGE, APIC_SVR, COUNT_HALTS, COUNT_MESSAGES, COUNT_VMM_EXITS } from "../abi/hv-vp.ts";
import type { ReadonlyRegisters } from "./registers.ts";

const INTERVAL_MS = 250;
const SVR_ENABLED = 0x100;
/** The pattern leaves out the format strings, which are in every kernel's image. */
const PANIC_LINE = /Kernel panic - not syncing: (?!%s)[ -~]{1,300}/;
const CHUNK_PAGES = 256;
/** More than the longest match. */
const OVERLAP = 512;

/** Searches the pages that have been touched. */
function findPanic(memory: GuestMemory): string | undefined {
  const decoder = new TextDecoder("latin1");
  const states = new Uint8Array(memory.shared, PAGE_STATES);
  for (const { offset, length } of memory.regions) {
    for (let start = offset; start < offset + length; start += CHUNK_PAGES * PAGE_SIZE) {
      if (!states.subarray(start / PAGE_SIZE, start / PAGE_SIZE + CHUNK_PAGES).some(Boolean)) continue;
      const size = Math.min(CHUNK_PAGES * PAGE_SIZE + OVERLAP, offset + length - start);
      const match = PANIC_LINE.exec(decoder.decode(new Uint8Array(memory.shared, start, size).slice()));
      if (match && match.index < CHUNK_PAGES * PAGE_SIZE) return oneLine(match[0].replace(/ \]---.*/, ""));
    }
  }
  return undefined;
}

export class PanicWatch {
  readonly #registers: ReadonlyRegisters;
  readonly #memory: GuestMemory;
  #timer: ReturnType<typeof setInterval> | undefined;

  constructor(registers: ReadonlyRegisters, memory: GuestMemory) {
    this.#registers = registers;
    this.#memory = memory;
  }

  /** After a panic Linux disables the APIC, enables interrupts, and neither halts nor uses a device again. */
  start(onPanic: (line: string) => void): void {
    let activity = -1n;
    let quietTicks = 0;
    this.#timer = setInterval(() => {
      const registers = this.#registers;
      const latest = registers.word(COUNT_HALTS) + registers.word(COUNT_VMM_EXITS);
      const spinning = latest === activity && !(registers.u32(APIC_PAGE + APIC_SVR) & SVR_ENABLED) && registers.interruptsEnabled;
      activity = latest;
      quietTicks = spinning ? quietTicks + 1 : 0;
      const line = quietTicks === 1 ? findPanic(this.#memory) : undefined;
      if (line) onPanic(line);
    }, INTERVAL_MS);
  }

  stop(): void {
    clearInterval(this.#timer);
  }

  /** For a guest that has reset, by asking or by a triple fault: the panic that led to it, if it had no other way to report one. */
  unreportedPanic(): string | undefined {
    return this.#registers.word(COUNT_MESSAGES) === 0n ? findPanic(this.#memory) : undefined;
  }
}
