// Puts into words why a guest has crashed: from the crash MSRs, or from the exception that began a triple fault.
import { oneLine } from "../base/errors.ts";
import type { Panic } from "../base/halt.ts";
import { hex } from "../base/inspect.ts";
import { PAGE_SIZE } from "../base/size.ts";
import { FATAL_ADDRESS, FATAL_CODE, FATAL_RIP, FATAL_VECTOR } from "../abi/msrs.ts";
import type { GuestMemory } from "../memory/guest-memory.ts";
import { CRASH_CONTROL, CRASH_PARAMETERS, CRASH_PARAMETER_COUNT } from "../abi/hv-shared.ts";
import { escapeControls } from "../base/text.ts";
import type { HvMemory } from "./hv-memory.ts";
import type { ReadonlyRegisters } from "./registers.ts";

/** The last two parameters are the address and length of a message. */
const CRASH_HAS_MESSAGE = 1n << 62n;
const LINUX_PANIC = /Kernel panic - not syncing: [^\n]*/g;

const PAGE_FAULT = 14;
/** By vector, those that can begin a triple fault. */
const EXCEPTIONS: Readonly<Record<number, string>> = {
  0: "a divide error (#DE)",
  1: "a debug exception (#DB)",
  3: "a breakpoint (#BP)",
  4: "an overflow (#OF)",
  5: "a bound range exception (#BR)",
  6: "an invalid opcode (#UD)",
  7: "a use of the disabled FPU (#NM)",
  10: "an invalid TSS (#TS)",
  11: "a segment that is not present (#NP)",
  12: "a stack fault (#SS)",
  13: "a general protection fault (#GP)",
  [PAGE_FAULT]: "a page fault (#PF)",
  16: "an x87 exception (#MF)",
  17: "an alignment check (#AC)",
  19: "an SSE exception (#XM)",
};

export function describeTripleFault(registers: ReadonlyRegisters): string {
  const vector = registers.u32(FATAL_VECTOR);
  const code = registers.u32(FATAL_CODE);
  const exception = EXCEPTIONS[vector] ?? `exception ${vector}`;
  const address = vector === PAGE_FAULT ? ` for address ${hex(registers.word(FATAL_ADDRESS))}` : "";
  return `triple fault, which began with ${exception}${address} at ${hex(registers.word(FATAL_RIP))}${code ? `, error code ${hex(code)}` : ""}`;
}

export function crashParameters(hv: HvMemory): bigint[] {
  return Array.from({ length: CRASH_PARAMETER_COUNT }, (_, index) => hv.u64(CRASH_PARAMETERS + index * 8));
}

/** What the guest reported through the crash MSRs. */
export function describeCrash(hv: HvMemory, memory: GuestMemory): Panic {
  const parameters = crashParameters(hv);
  const address = Number(parameters[3]);
  const length = Math.min(Number(parameters[4]), PAGE_SIZE);
  const byParameters = `the guest crashed with parameters ${parameters.map((value) => hex(value)).join(", ")}`;
  if (!(hv.u64(CRASH_CONTROL) & CRASH_HAS_MESSAGE) || !memory.canAccess(address, length)) return { message: byParameters };
  const log = new TextDecoder().decode(memory.readBytes(address, length));
  const cause = oneLine(log.match(LINUX_PANIC)?.at(-1) ?? log.trim().split("\n").at(-1) ?? "");
  return { message: cause ? `the guest crashed: ${cause}` : byParameters, log: escapeControls(log) };
}
