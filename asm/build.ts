// Compiles the processor to build/cpu.wasm, or copies it from an earlier build of the same source.
// `--debug` skips the optimiser.
import { createHash } from "node:crypto";
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { MODULE_BASE } from "../src/abi/memory.ts";

const root = join(import.meta.dirname, "..");

const options = [
  ["--enable", "threads,simd", "--runtime", "stub", "--exportTable", "--exportStart", "initialize"],
  ["--importMemory", "--sharedMemory", "--noExportMemory", "--maximumMemory", "65536"],
  // Addresses are 32 bits wide for good, so they may mix with u32.
  ["--disableWarning", "201"],
  // The stub runtime's heap holds only tables that are made at the start, and never has to grow.
  ["--memoryBase", String(MODULE_BASE), "--initialMemory", "256"],
  // No vector crosses to JavaScript, though functions that take one are exported from their files.
  ["--disableWarning", "112"],
  // Here `--debug` keeps the functions' names, for profilers.
  ["--debug", "--noAssert"],
  process.argv.includes("--debug") ? [] : ["--optimizeLevel", "2"],
].flat();

function hashInputs(): string {
  const hash = createHash("sha256").update(options.join(" "));
  for (const folder of ["asm", "src/abi"]) {
    for (const name of readdirSync(join(root, folder), { recursive: true, encoding: "utf8" }).sort()) {
      if (name.endsWith(".ts")) hash.update(name).update(readFileSync(join(root, folder, name)));
    }
  }
  return hash.digest("hex").slice(0, 32);
}

/** So that a reader never sees half a file. */
function writeWhole(path: string, bytes: Uint8Array): void {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(`${path}.${process.pid}`, bytes);
  renameSync(`${path}.${process.pid}`, path);
}

async function compile(path: string): Promise<void> {
  const { main } = await import("assemblyscript/asc");
  const { error } = await main(["--baseDir", root, "asm/index.ts", "--outFile", "cpu.wasm", ...options], {
    stderr: process.stderr,
    writeFile: (_name, contents) => {
      if (typeof contents !== "string") writeWhole(path, contents);
    },
  });
  if (error) throw error;
}

const cached = join(root, "node_modules/.cache/tabvisor", `cpu-${hashInputs()}.wasm`);
if (!existsSync(cached)) await compile(cached);
writeWhole(join(root, "build/cpu.wasm"), readFileSync(cached));
