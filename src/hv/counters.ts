// The counters that a processor keeps of its own work.
import { COUNTERS } from "../abi/vp.ts";
import type { ReadonlyRegisters } from "./registers.ts";

/** In the order of their place in memory. */
// oxfmt-ignore
const COUNTER_NAMES = [
  "interpreted", "translated", "tlbMisses", "tlbFlushes", "exceptions", "interrupts", "decodedBlocks",
  "regions", "modules", "codeBytes", "compileMicroseconds", "invalidatedPages", "cacheFlushes",
  "exitsForBudget", "exitsToUntranslated", "exitsToInterpret", "exitsAfterHandler",
] as const;

export type CpuCounters = Record<(typeof COUNTER_NAMES)[number], number>;

export function readCpuCounters(registers: ReadonlyRegisters): CpuCounters {
  return Object.fromEntries(COUNTER_NAMES.map((name, index) => [name, Number(registers.word(COUNTERS + index * 8))])) as CpuCounters;
}
