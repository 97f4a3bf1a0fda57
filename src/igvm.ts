// The public API of "tabvisor/igvm".
export { nativeContext, vsmContext } from "./loader/igvm/context.ts";
export { dumpIgvm, formatIgvm, type IgvmDump } from "./loader/igvm/dump.ts";
export { IgvmError } from "./loader/igvm/error.ts";
export type { IgvmFile, IgvmHeader } from "./loader/igvm/model.ts";
export { packLinux } from "./loader/igvm/pack-linux.ts";
export { readIgvm } from "./loader/igvm/read.ts";
export { writeIgvm } from "./loader/igvm/write.ts";
