// tabvisor/partition: a processor and its memory, for those who write their own VMM.
export { ConfigError } from "./base/errors.ts";
export type { Intercept } from "./machine/bare/intercepts.ts";
export { Partition, type PartitionOptions } from "./machine/bare/partition.ts";
export type { LapicState, Processor, ProcessorOptions, ProcessorParts, TimerState } from "./machine/bare/processor.ts";
export type { Region, RegionOptions } from "./machine/bare/region.ts";
export type { DescriptorTable, ProcessorState as Registers, Segment } from "./partition/processor-state.ts";
