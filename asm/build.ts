// Builds the processor as build/cpu.wasm, or copies it from an earlier build of the same source.
// `--debug` skips the optimiser.
import { createHash } from "node:crypto";
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { compileForArena } from "./tools/compile.ts";
import { makeRelocatable, PROBE_ARENAS } from "./tools/relocations.ts";

const root = join(import.meta.dirname, "..");
const optimise = !process.argv.includes("--debug");

function hashInputs(): string {
  const sources = ["asm", "src/abi"].flatMap((folder) =>
    readdirSync(join(root, folder), { recursive: true, encoding: "utf8" }).map((name) => join(folder, name)),
  );
  const hash = createHash("sha256").update(String(optimise));
  for (const path of [...sources.sort(), "src/hv/worker/link.ts"]) {
    if (path.endsWith(".ts")) hash.update(path).update(readFileSync(join(root, path)));
  }
  return hash.digest("hex").slice(0, 32);
}

/** Writes under another name first, so that a reader never sees half a file. */
function writeWhole(path: string, bytes: Uint8Array): void {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(`${path}.${process.pid}`, bytes);
  renameSync(`${path}.${process.pid}`, path);
}

const cached = join(root, "node_modules/.cache/tabvisor", `cpu-${hashInputs()}.wasm`);
if (!existsSync(cached)) {
  const [first, second] = await Promise.all([compileForArena(PROBE_ARENAS[0], optimise), compileForArena(PROBE_ARENAS[1], optimise)]);
  writeWhole(cached, makeRelocatable(first, second));
}
writeWhole(join(root, "build/cpu.wasm"), readFileSync(cached));
