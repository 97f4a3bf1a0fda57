import { oneLine } from "../base/errors.ts";
import { hex } from "../base/inspect.ts";
import { PAGE_SIZE } from "../base/size.ts";
import type { GuestMemory } from "../memory/guest-memory.ts";
import { CRASH_CONTROL, CRASH_PARAMETER_COUNT, CRASH_PARAMETERS } from "./hv-abi.ts";
import type { HvMemory } from "./hv-memory.ts";

/** The last two parameters are the address and length of a message. */
const CRASH_HAS_MESSAGE = 1n << 62n;
const LINUX_PANIC = /Kernel panic - not syncing: [^\n]*/g;

export function crashParameters(hv: HvMemory): bigint[] {
  return Array.from({ length: CRASH_PARAMETER_COUNT }, (_, index) => hv.u64(CRASH_PARAMETERS + index * 8));
}

/** What the guest reported through the crash MSRs. */
export function describeCrash(hv: HvMemory, memory: GuestMemory): { message: string; log?: string } {
  const parameters = crashParameters(hv);
  const address = Number(parameters[3]);
  const length = Math.min(Number(parameters[4]), PAGE_SIZE);
  const byParameters = `the guest crashed with parameters ${parameters.map((value) => hex(value)).join(", ")}`;
  if (!(hv.u64(CRASH_CONTROL) & CRASH_HAS_MESSAGE) || !memory.canAccess(address, length)) return { message: byParameters };
  const log = new TextDecoder().decode(memory.readBytes(address, length));
  const cause = oneLine(log.match(LINUX_PANIC)?.at(-1) ?? log.trim().split("\n").at(-1) ?? "");
  return { message: cause ? `the guest crashed: ${cause}` : byParameters, log };
}
