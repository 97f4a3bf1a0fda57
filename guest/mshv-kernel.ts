// No kernel of Debian's has the driver of /dev/mshv. So the mshv guest's is compiled here, from Debian's source as it is.
import { execFile, spawnSync } from "node:child_process";
import { copyFile, mkdir, mkdtemp, readFile, rm, writeFile } from "node:fs/promises";
import { availableParallelism } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { type Package, RELEASE } from "./apt/archive.ts";
import { unpackDeb } from "./apt/deb.ts";
import { FileTree } from "./image/tree.ts";
import type { Inputs } from "./inputs.ts";
import { Kernel } from "./kernel.ts";
import { readSource } from "./sources.ts";

export const BACKPORTS = `${RELEASE}-backports`;
const DRIVER = "drivers/hv/mshv_root.ko";
/** By the programs, the packages that have them. */
const TOOLS = { gcc: "gcc", make: "make", flex: "flex", bison: "bison", bc: "bc", xz: "xz-utils" };
/** These keep the host's name and the time out of the kernel. */
const BUILD_STAMP = { KBUILD_BUILD_USER: "tabvisor", KBUILD_BUILD_HOST: "tabvisor", KBUILD_BUILD_TIMESTAMP: "@0" };

export interface CompiledKernel {
  kernel: Kernel;
  source: Package;
  copyright: Buffer;
}

/** Refuses a host that cannot compile Linux, before anything has been downloaded for it. */
export function checkCanCompile(): void {
  if (process.platform !== "linux" || process.arch !== "x64") throw new Error("its kernel can be compiled only on Linux for x86-64");
  const missing = Object.entries(TOOLS).flatMap(([program, name]) => (spawnSync(program, ["--version"]).error ? [name] : []));
  if (spawnSync("gcc", ["-E", "-include", "gelf.h", "-"], { input: "", stdio: ["pipe", "ignore", "ignore"] }).status !== 0) {
    missing.push("libelf-dev");
  }
  if (missing.length === 0) return;
  throw new Error(`its kernel needs tools that are missing. On Debian or Ubuntu, run "sudo apt-get install ${missing.join(" ")}"`);
}

async function run(folder: string, program: string, ...args: string[]): Promise<string> {
  const options = { cwd: folder, env: { ...process.env, ...BUILD_STAMP }, maxBuffer: 2 ** 26 };
  return (await promisify(execFile)(program, args, options)).stdout.trim();
}

/** Writes `vmlinuz`, the driver and the files that describe them to the folder `output`. */
async function compile({ archive, cache, log }: Inputs, source: Package, config: string, output: string): Promise<void> {
  const files = await unpackDeb(await readFile(await archive.fetch(source)));
  const tree = await mkdtemp(join(cache.folder, "mshv-kernel", "source-"));
  try {
    log(`Compiling Linux ${source.version}, which takes about a quarter of an hour on two cores`);
    await writeFile(join(tree, "source.tar.xz"), files.get(`usr/src/${source.name}.tar.xz`).data);
    await run(tree, "tar", "-xf", "source.tar.xz", "--strip-components=1");
    await writeFile(join(tree, "wanted.config"), config);
    await run(tree, "make", "-s", "KCONFIG_ALLCONFIG=wanted.config", "allnoconfig");
    const made = new Set((await readFile(join(tree, ".config"), "utf8")).split("\n"));
    const lost = config.split("\n").filter((line) => line.startsWith("CONFIG_") && !made.has(line));
    if (lost.length > 0) throw new Error(`Linux ${source.version} does not take ${lost.join(", ")}`);
    await run(tree, "make", "-s", `-j${availableParallelism()}`, "bzImage", "modules");
    await mkdir(output);
    const results = { vmlinuz: "arch/x86/boot/bzImage", config: ".config", driver: DRIVER, builtin: "modules.builtin" };
    for (const [name, path] of Object.entries(results)) await copyFile(join(tree, path), join(output, name));
    await writeFile(join(output, "release"), await run(tree, "make", "-s", "kernelrelease"));
    await writeFile(join(output, "source.json"), JSON.stringify(source));
    await writeFile(join(output, "copyright"), files.get(`usr/share/doc/${source.name}/copyright`).data);
  } finally {
    await rm(tree, { recursive: true, force: true });
  }
}

async function newestSource({ archive }: Inputs): Promise<Package> {
  const find = await archive.readIndex([await archive.findSuite(BACKPORTS)]);
  const name = find("linux-source").depends.find((each) => each.startsWith("linux-source-"));
  if (!name) throw new Error("linux-source depends on no source");
  return find(name);
}

async function sourceOf(folder: string): Promise<Package> {
  return JSON.parse(await readFile(join(folder, "source.json"), "utf8")) as Package;
}

/** Linux from the backports, with the options of guest/mshv-kernel/config. Compiling takes long, so only `update` looks for a newer one. */
export async function mshvKernel(inputs: Inputs, update = false): Promise<CompiledKernel> {
  const config = readSource("mshv-kernel/config");
  const newest = update ? await newestSource(inputs) : undefined;
  const make = async (partial: string): Promise<void> => compile(inputs, newest ?? (await newestSource(inputs)), config, partial);
  const willDo = async (path: string): Promise<boolean> => !newest || (await sourceOf(path)).sha256 === newest.sha256;
  const folder = await inputs.cache.entry("mshv-kernel", config, make, willDo);
  const read = (file: string): Promise<Buffer> => readFile(join(folder, file));
  const release = (await read("release")).toString();
  const files = new FileTree((await inputs.kernel()).image.mtime);
  files.file(`boot/vmlinuz-${release}`, await read("vmlinuz"));
  files.file(`boot/config-${release}`, await read("config"));
  files.file(`lib/modules/${release}/modules.builtin`, await read("builtin"));
  files.file(`lib/modules/${release}/kernel/${DRIVER}`, await read("driver"));
  return { kernel: new Kernel(files), source: await sourceOf(folder), copyright: await read("copyright") };
}
