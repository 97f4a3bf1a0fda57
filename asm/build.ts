// Compiles the processor to build/cpu.wasm, unless that is current. `--debug` skips the optimiser.
import { createHash } from "node:crypto";
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { MODULE_BASE } from "../src/base/abi.ts";

const root = join(import.meta.dirname, "..");
const output = join(root, "build/cpu.wasm");
const stamp = `${output}.inputs`;

const options = [
  ...["--baseDir", root, "asm/index.ts", "--outFile", `${output}.new`],
  ...["--enable", "threads,simd", "--runtime", "stub", "--exportTable", "--exportStart", "initialize"],
  ...["--importMemory", "--sharedMemory", "--noExportMemory", "--maximumMemory", "65536"],
  // Addresses are 32 bits wide for good, so they may mix with u32.
  ...["--disableWarning", "201"],
  // The stub runtime's heap holds only the instruction table, and never has to grow.
  ...["--memoryBase", String(MODULE_BASE), "--initialMemory", "256"],
  // Here `--debug` keeps the functions' names, for profilers.
  ...["--debug", "--noAssert", ...(process.argv.includes("--debug") ? [] : ["--optimizeLevel", "2"])],
];

function hashInputs(): string {
  const hash = createHash("sha256").update(options.slice(5).join(" "));
  for (const folder of ["asm", "src"]) {
    for (const name of readdirSync(join(root, folder), { recursive: true, encoding: "utf8" }).sort()) {
      if (name.endsWith(folder === "asm" ? ".ts" : "abi.ts")) hash.update(name).update(readFileSync(join(root, folder, name)));
    }
  }
  return hash.digest("hex");
}

const inputs = hashInputs();
if (!existsSync(output) || !existsSync(stamp) || readFileSync(stamp, "utf8") !== inputs) {
  mkdirSync(join(root, "build"), { recursive: true });
  const { main } = await import("assemblyscript/asc");
  const { error } = await main(options, { stdout: process.stdout, stderr: process.stderr });
  if (error) throw error;
  renameSync(`${output}.new`, output);
  writeFileSync(stamp, inputs);
}
