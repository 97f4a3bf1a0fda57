// The public API.
export { ConfigError } from "./base/errors.ts";
export type { Json } from "./base/inspect.ts";
export type { BadSectors, DiskFaults } from "./devices/scsi/faults.ts";
export type { DiskLevel } from "./disk/disk.ts";
export type { GuestHealth } from "./devices/integration/heartbeat.ts";
export type { MachineConsole, WaitOptions } from "./machine/console.ts";
export type { DiskInput, DiskWithFiles, FileInput } from "./machine/disk-input.ts";
export type { ExportOptions, MachineDisks } from "./machine/disks.ts";
export type { DriveStatus } from "./machine/drive.ts";
export { HaltError } from "./machine/errors.ts";
export type { ExecOptions, ExecResult } from "./machine/exec/client.ts";
export type { CommandLine, GuestProcess, SpawnOptions } from "./machine/exec/command.ts";
export type { KeyValuePairs } from "./machine/key-values.ts";
export { type InspectOptions, Machine } from "./machine/machine.ts";
export type { MachineOptions, Progress } from "./machine/options.ts";
export type { Halt, MachineState } from "./machine/protocol.ts";
export type { ShareInput, ShareOptions } from "./machine/share-options.ts";
