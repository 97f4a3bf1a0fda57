// Decides when a guest's panic ends the machine.
//
// Linux reports a panic through the crash MSRs before it acts on it. It then enters a crash kernel if one is loaded, or reboots if
// `panic=` says so, or else spins with interrupts on. Nothing in the report says which, so the guest runs on until that shows.
//
// Linux uses the crash MSRs only once hv_vmbus is loaded, and a kernel that cannot find its root never gets that far. Its log is still in
// memory, even if it has no console, so such a panic is found by searching memory for the panic's line.

import { APIC_PAGE, APIC_SVR, COUNT_HALTS, COUNT_MESSAGES, COUNT_VMM_EXITS } from "../abi/hv-vp.ts";
import { PAGE_STATES } from "../abi/memory.ts";
import { COUNT_INTERPRETED, COUNT_TRANSLATED, CR3 } from "../abi/vp.ts";
import { oneLine } from "../base/errors.ts";
import type { Panic } from "../base/halt.ts";
import { PAGE_SIZE } from "../base/size.ts";
import type { GuestMemory } from "../memory/guest-memory.ts";
import type { ReadonlyRegisters } from "./registers.ts";

export const PANIC_POLICIES = ["auto", "stop", "continue"] as const;

export interface PanicHandling {
  /** With "auto", a panic ends the machine unless the guest enters a crash kernel or reboots. */
  readonly policy: (typeof PANIC_POLICIES)[number];
  /** Called when the guest has reported a panic and may run on. Its processors wait meanwhile. It must not reject. */
  onReport?(): Promise<void>;
  /** Called for each panic that does not end the machine. */
  onGoingOn?(panic: Panic): void;
}

const INTERVAL_MS = 200;
const SVR_ENABLED = 0x100;
/** The top byte of a guest OS ID says "open source" and "Linux". */
const LINUX_OS_TYPE = 0x81n;
/** A kernel that has reported a panic has both this long and this many instructions to act on it. */
const GRACE_TICKS = 10;
const GRACE_INSTRUCTIONS = 20_000_000n;
/** A crash kernel starts with its APIC off too, and has the first kernel's panic in its memory. It is past that stage by this time. */
const LONG_QUIET_TICKS = 50;

// The patterns leave out the format strings, which are in every kernel's image.
const PANIC_LINE = /Kernel panic - not syncing: (?!%s)[ -~]{1,300}/g;
/** Since version 3.15, Linux repeats the line when it has nothing left to do. */
const LAST_LINE = new RegExp(`---\\[ end ${PANIC_LINE.source}`, "g");
const REBOOT_LINE = /Rebooting in \d+ seconds/g;
const CHUNK_PAGES = 256;
/** More than the longest match. */
const OVERLAP = 512;

/** Yields the matches in the pages that have been touched. */
function* search(memory: GuestMemory, pattern: RegExp): Generator<string, undefined> {
  const decoder = new TextDecoder("latin1");
  const states = new Uint8Array(memory.shared, PAGE_STATES);
  for (const { offset, length } of memory.regions) {
    for (let start = offset; start < offset + length; start += CHUNK_PAGES * PAGE_SIZE) {
      if (!states.subarray(start / PAGE_SIZE, start / PAGE_SIZE + CHUNK_PAGES).some(Boolean)) continue;
      const size = Math.min(CHUNK_PAGES * PAGE_SIZE + OVERLAP, offset + length - start);
      for (const match of decoder.decode(new Uint8Array(memory.shared, start, size).slice()).matchAll(pattern)) {
        if (match.index < CHUNK_PAGES * PAGE_SIZE) yield match[0];
      }
    }
  }
}

/** A reported panic whose outcome is not known yet. */
interface Report {
  readonly panic: Panic;
  /** Those of the processor that made the report. */
  readonly registers: ReadonlyRegisters;
  /** A kernel stays on these page tables for the rest of its panic, and a crash kernel has others. */
  readonly cr3: bigint;
  readonly instructions: bigint;
  ticks: number;
  /** What the previous tick saw. One look could catch a passing state, such as a call to the firmware. */
  seen?: "moved" | "idle" | "busy";
}

function instructionsOf(registers: ReadonlyRegisters): bigint {
  return registers.word(COUNT_INTERPRETED) + registers.word(COUNT_TRANSLATED);
}

export class PanicWatch {
  readonly #vps: readonly ReadonlyRegisters[];
  readonly #memory: GuestMemory;
  readonly #handling: PanicHandling;
  #timer: ReturnType<typeof setInterval> | undefined;
  #report: Report | undefined;
  /** The message of the latest panic that the guest went on from. Its line stays in memory, even after a reboot. */
  #outlived = "";
  /** For each processor, how often it had halted or used a device by the previous tick. */
  #activity: bigint[] = [];
  #quietTicks = 0;

  constructor(vps: readonly ReadonlyRegisters[], memory: GuestMemory, handling: PanicHandling) {
    this.#vps = vps;
    this.#memory = memory;
    this.#handling = handling;
  }

  /** Watches the running processors, and calls `onEnd` with a panic that should end the machine. */
  start(onEnd: (panic: Panic) => void): void {
    this.#quietTicks = 0;
    this.#timer = setInterval(() => {
      const panic = this.#report ? this.#followReport(this.#report) : this.#lookForSpin();
      if (panic) onEnd(panic);
    }, INTERVAL_MS);
  }

  stop(): void {
    clearInterval(this.#timer);
  }

  /** Takes a report from the crash MSRs, and resolves to whether the processor should run on. */
  async takeReport(panic: Panic, guestOsId: bigint, registers: ReadonlyRegisters): Promise<boolean> {
    const { policy } = this.#handling;
    if (policy === "stop" || (policy === "auto" && guestOsId >> 56n !== LINUX_OS_TYPE)) return false;
    await this.#handling.onReport?.();
    if (policy === "continue") this.#goOn(panic);
    else this.#report = { panic, registers, cr3: registers.word(CR3), instructions: instructionsOf(registers), ticks: 0 };
    return true;
  }

  /** For a guest that has halted for good, or asked for a reset, or made a triple fault: the panic that should end the machine, if any. */
  panicBehind(end: "halted" | "reset" | "triple-fault"): Panic | undefined {
    if (this.#report) return end === "reset" ? undefined : this.#giveUp(this.#report);
    // A kernel that panics before it can report will do so at every boot, so its reboot would never end.
    const couldNotReport = end !== "halted" && this.#vps.every((registers) => registers.word(COUNT_MESSAGES) === 0n);
    return couldNotReport ? this.#findUnreported(PANIC_LINE) : undefined;
  }

  /** The machine is about to boot again, so it has outlived a panic that was still open. */
  settle(): void {
    if (this.#report) this.#goOn(this.#report.panic);
  }

  #followReport(report: Report): Panic | undefined {
    const { registers, seen: before } = report;
    report.seen = registers.word(CR3) !== report.cr3 ? "moved" : registers.interruptsEnabled ? "idle" : "busy";
    const overdue = ++report.ticks >= GRACE_TICKS && instructionsOf(registers) - report.instructions >= GRACE_INSTRUCTIONS;
    if (report.seen !== before || (report.seen === "busy" && !overdue)) return undefined;
    const goesOn = report.seen === "moved" || (report.seen === "busy" && !search(this.#memory, REBOOT_LINE).next().done);
    return goesOn ? this.#goOn(report.panic) : this.#giveUp(report);
  }

  /** After a panic Linux disables the APIC, enables interrupts, and neither halts nor uses a device again. */
  #lookForSpin(): Panic | undefined {
    const activity = this.#vps.map((registers) => registers.word(COUNT_HALTS) + registers.word(COUNT_VMM_EXITS));
    const spinning = this.#vps.some(
      (registers, vp) =>
        activity[vp] === this.#activity[vp] && !(registers.u32(APIC_PAGE + APIC_SVR) & SVR_ENABLED) && registers.interruptsEnabled,
    );
    this.#activity = activity;
    this.#quietTicks = spinning ? this.#quietTicks + 1 : 0;
    if (this.#quietTicks === 1) return this.#findUnreported(LAST_LINE);
    return this.#quietTicks === LONG_QUIET_TICKS ? this.#findUnreported(PANIC_LINE) : undefined;
  }

  #findUnreported(pattern: RegExp): Panic | undefined {
    const continues = this.#handling.policy === "continue";
    for (const line of search(this.#memory, pattern)) {
      const panic = { message: `the guest crashed: ${oneLine(line.replace(/^---\[ end | \]---.*/g, ""))}` };
      // A line in memory may run on into whatever follows it.
      const isOld = this.#outlived !== "" && panic.message.startsWith(this.#outlived) && (continues || pattern !== LAST_LINE);
      if (!isOld) return continues ? this.#goOn(panic) : panic;
    }
    return undefined;
  }

  #goOn(panic: Panic): undefined {
    this.#report = undefined;
    this.#outlived = panic.message;
    this.#handling.onGoingOn?.(panic);
  }

  #giveUp({ panic }: Report): Panic {
    this.#report = undefined;
    return panic;
  }
}
