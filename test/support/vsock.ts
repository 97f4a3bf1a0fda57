import { execFileSync } from "node:child_process";
import { join } from "node:path";

/** Compiles vsock.c, which any x86-64 Linux can run, into the folder. */
export function compileVsockTool(folder: string): string {
  const path = join(folder, "vsock");
  execFileSync("gcc", ["-static", "-s", "-O1", "-o", path, join(import.meta.dirname, "vsock.c")]);
  return path;
}
