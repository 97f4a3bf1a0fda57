// The inspect node of one processor's registers and counters.
import { byKey, hex, type InspectNode } from "../base/inspect.ts";
import { readCpuCounters } from "./counters.ts";
import type { ProcessorState } from "./processor-state.ts";
import type { ReadonlyRegisters } from "./registers.ts";

/** Each register as hexadecimal text. */
type Registers = {
  [Name in keyof ProcessorState]: ProcessorState[Name] extends bigint ? string : Record<keyof ProcessorState[Name], string>;
};

export function inspectProcessor(source: ReadonlyRegisters, state: ProcessorState) {
  const counters = readCpuCounters(source);
  const registers = Object.entries(state).map(([name, value]: [string, ProcessorState[keyof ProcessorState]]) => {
    if (typeof value === "bigint") return [name, hex(value, 16)] as const;
    return [name, byKey(Object.entries(value).map(([field, part]: [string, number | bigint]) => [field, hex(part)]))] as const;
  });
  const instructions = counters.interpreted + counters.translated;
  return { instructions, ...(Object.fromEntries(registers) as Registers), counters } satisfies InspectNode;
}
