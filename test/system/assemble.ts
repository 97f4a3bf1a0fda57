import { execFileSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { needs } from "../support/needs.ts";

export interface Program {
  bytes: Uint8Array;
  /** The address of the label `here`, or else of the start. */
  mark: number;
}

/** The assembler must be one for x86. */
export const ASSEMBLER = needs(process.arch === "x64" && process.platform === "linux", "assembling its guest needs Linux on x86-64");

const programs = new Map<string, Program>();

/** Assembles AT&T source, to run at `origin`. */
export function assemble(source: string, origin: number): Program {
  const input = `start:\n${source}\n.ifndef here\nhere = start\n.endif\n.long here\n`;
  let program = programs.get(`${origin} ${input}`);
  if (program) return program;
  const folder = mkdtempSync(join(tmpdir(), "tabvisor-as-"));
  try {
    const [object, binary] = [join(folder, "code.o"), join(folder, "code.bin")];
    execFileSync("as", ["--64", "-mx86-used-note=no", "-o", object], { input, stdio: "pipe" });
    execFileSync("ld", ["--oformat=binary", `-Ttext=${origin.toString(16)}`, `--entry=${origin}`, "-o", binary, object]);
    const bytes = readFileSync(binary);
    program = { bytes: bytes.subarray(0, -4), mark: bytes.readUInt32LE(bytes.length - 4) };
  } finally {
    rmSync(folder, { recursive: true });
  }
  programs.set(`${origin} ${input}`, program);
  return program;
}
