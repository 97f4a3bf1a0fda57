// tabvisor/partition: a processor and its memory, for those who write their own VMM.
export { ConfigError } from "./base/errors.ts";
export type { Intercept } from "./hv/bare/intercepts.ts";
export { BarePartition as Partition, type BarePartitionOptions as PartitionOptions } from "./machine/bare-partition.ts";
export type { BareProcessor as Processor, LapicState, ProcessorOptions, ProcessorParts, TimerState } from "./hv/bare/processor.ts";
export type { Region, RegionOptions } from "./hv/bare/region.ts";
export type { DescriptorTable, ProcessorState as Registers, Segment } from "./hv/processor-state.ts";
