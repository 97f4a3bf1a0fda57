// Compiles asm/ for an arena at a given address. Each compilation has a process of its own, so that two can run at once.
import { fork } from "node:child_process";
import { readFile } from "node:fs/promises";
import { join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { MODULE_BASE } from "../../src/abi/arena.ts";

const THIS_FILE = fileURLToPath(import.meta.url);
const ROOT = join(THIS_FILE, "../../..");
const ARENA_FILE = join(ROOT, "src/abi/arena.ts");

// The limits of the imported memory, as the module encodes them: shared, a least size, and at most 65,536 pages.
// The compiler insists on a least size that covers the arena, and the probe arenas lie far beyond most real memories.
const COMPILED_PAGES = 32768;
const COMPILED_LIMITS = [0x03, 0x80, 0x80, 0x02, 0x80, 0x80, 0x04];
/** The least size is 256 pages here, padded to the same three bytes. */
const WANTED_LIMITS = [0x03, 0x80, 0x82, 0x00, 0x80, 0x80, 0x04];

function compilerOptions(arena: number, optimise: boolean): string[] {
  return [
    ["--enable", "threads,simd", "--runtime", "stub", "--exportTable", "--exportStart", "initialize"],
    ["--importMemory", "--sharedMemory", "--noExportMemory", "--maximumMemory", "65536"],
    // Addresses are 32 bits wide for good, so they may mix with u32.
    ["--disableWarning", "201"],
    // The stub runtime's heap holds only tables that are made at the start, and never has to grow.
    ["--memoryBase", String(arena + MODULE_BASE), "--initialMemory", String(COMPILED_PAGES)],
    // No vector crosses to JavaScript, though functions that take one are exported from their files.
    ["--disableWarning", "112"],
    // Here `--debug` keeps the functions' names, for profilers.
    ["--debug", "--noAssert"],
    optimise ? ["--optimizeLevel", "2"] : [],
  ].flat();
}

/** Gives the compiler a source file, with `ARENA` set to the arena's address. */
async function readSource(path: string, arena: number): Promise<string | null> {
  const text = await readFile(path, "utf8").catch(() => null);
  return text && path === ARENA_FILE ? text.replace("export const ARENA = 0;", `export const ARENA = ${arena};`) : text;
}

async function compile(arena: number, optimise: boolean): Promise<Uint8Array> {
  const { main } = await import("assemblyscript/asc");
  let module = Buffer.alloc(0);
  const { error } = await main(["--baseDir", ROOT, "asm/index.ts", "--outFile", "cpu.wasm", ...compilerOptions(arena, optimise)], {
    stderr: process.stderr,
    readFile: (name, folder) => readSource(resolve(folder, name), arena),
    writeFile: (_name, contents) => {
      if (typeof contents !== "string") module = Buffer.from(contents);
    },
  });
  if (error) throw error;
  module.set(WANTED_LIMITS, module.indexOf(Buffer.from(COMPILED_LIMITS)));
  return module;
}

export function compileForArena(arena: number, optimise: boolean): Promise<Uint8Array> {
  return new Promise((done, fail) => {
    fork(THIS_FILE, [String(arena), String(optimise)], { serialization: "advanced" })
      .on("message", (module) => done(module as Uint8Array))
      .on("error", fail)
      .on("close", () => fail(new Error("the processor did not compile")));
  });
}

if (process.argv[1] === THIS_FILE) {
  process.send!(await compile(Number(process.argv[2]), process.argv[3] === "true"), () => process.disconnect());
}
