// The public API of "tabvisor/volume".
export { openVolume } from "./volume/open.ts";
export type { VolumeOptions, VolumeSource } from "./volume/options.ts";
export type { Attributes, Caller, Time } from "./volume/attributes.ts";
export { constants, type ErrorCode, VolumeError } from "./volume/linux.ts";
export type { DirectoryEntry, OpenFile } from "./volume/open-file.ts";
export type { VolumePath } from "./volume/resolve.ts";
export type { Stat, StatFs } from "./volume/store.ts";
export type { CreateOptions } from "./volume/attributes.ts";
export type { Volume } from "./volume/volume.ts";
export type { NamedStat } from "./volume/whole-files.ts";
