// The public API of tabvisor/igvm.
export { nativeContext, vsmContext } from "./context.ts";
export { dumpIgvm, formatIgvm, type IgvmDump } from "./dump.ts";
export { IgvmError } from "./error.ts";
export type { IgvmFile, IgvmHeader } from "./model.ts";
export { packLinux } from "./pack-linux.ts";
export { readIgvm } from "./read.ts";
export { writeIgvm } from "./write.ts";
