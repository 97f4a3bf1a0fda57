// The read-only disk that a guest mounts as /lib/modules. A boot reads almost none of it, so only its folders are made at once. Each
// module is read, and the tables are made, when the guest first asks for them.
import { errorMessage } from "../../base/errors.ts";
import { KiB, MiB } from "../../base/size.ts";
import { u32 } from "../../base/wire.ts";
import { zstdSize, ZSTD_HEADER_SIZE } from "../../base/zstd.ts";
import type { StoredFile } from "../../host/host.ts";
import { type Content, imageSource, type ShortImage, loadedFile, type UnsizedFile } from "../image/content.ts";
import { writeReadOnlyExt4 } from "../image/ext4.ts";
import { Tree } from "../image/tree.ts";
import { linesOf, textOf } from "./files.ts";
import type { KernelModule, KernelModules } from "./modules.ts";
import { builtInTables, MODULE_TABLES, moduleTables } from "./tables.ts";

/** How long the making of the tables may keep the VMM's thread from the machine's devices. */
const SLICE_MS = 20;

/** Gives a table from a cache, or else from `make`. */
export type TableCache = (name: string, make: () => Promise<Uint8Array>) => Promise<Uint8Array>;

/** BusyBox cannot unpack zstd, nor Debian's kmod gzip, so the guest gets such modules unpacked. */
function guestPath(path: string): string {
  return path.replace(/\.(gz|zst)$/, "");
}

async function unpackedSize(modules: KernelModules, path: string, file: StoredFile): Promise<number> {
  if (path.endsWith(".gz")) return u32.get(await file.read(Math.max(0, file.length - u32.size)), 0, true);
  return zstdSize(await file.read(0, ZSTD_HEADER_SIZE)) ?? (await modules.content(path)).length;
}

async function guestFile(modules: KernelModules, path: string): Promise<StoredFile> {
  const file = modules.files.get(path)!;
  if (guestPath(path) === path) return file;
  // A damaged module is left empty, so that it troubles only a user who loads it.
  const size = await unpackedSize(modules, path, file).catch(() => 0);
  return loadedFile(size > 512 * MiB ? 0 : size, () => modules.content(path));
}

/** Whether depmod has made the folder's tables, for just the files that the guest gets. */
async function hasCurrentTables({ files, paths }: KernelModules): Promise<boolean> {
  if (![...MODULE_TABLES, "modules.builtin.bin", "modules.symbols.bin"].every((name) => files.has(name))) return false;
  const listed = new Set(linesOf(await textOf(files.get("modules.dep"))).map((line) => line.slice(0, line.indexOf(":"))));
  return listed.size === paths.size && [...paths.values()].every((path) => listed.has(guestPath(path)));
}

async function readAll(modules: KernelModules, warn: (message: string) => void): Promise<KernelModule[]> {
  const all: KernelModule[] = [];
  let sliceEnd = performance.now() + SLICE_MS;
  for (const name of modules.paths.keys()) {
    const module = await modules.get(name).catch((error: unknown) => warn(errorMessage(error)));
    if (module) all.push(module);
    if (performance.now() < sliceEnd) continue;
    await new Promise((resolve) => setTimeout(resolve));
    sliceEnd = performance.now() + SLICE_MS;
  }
  return all;
}

function lateTables(modules: KernelModules, cache: TableCache, warn: (message: string) => void): [name: string, file: UnsizedFile][] {
  let tables: Promise<Map<string, Uint8Array>> | undefined;
  const makeAll = async (): Promise<Map<string, Uint8Array>> => moduleTables(modules, await readAll(modules, warn), guestPath);
  return MODULE_TABLES.map((name) => {
    // This is more than twice what the tables of a distribution's kernel take.
    const room = /dep\b|alias/.test(name) && name !== "modules.softdep" ? MiB + modules.paths.size * KiB : 128 * KiB;
    let content: Promise<Uint8Array> | undefined;
    const load = (): Promise<Uint8Array> => (content ??= cache(name, async () => (await (tables ??= makeAll())).get(name)!));
    const size = async (): Promise<number> => {
      const { length } = await load();
      if (length > room) throw new Error(`${name} for ${modules.origin} is too large: run depmod on that folder`);
      return length;
    };
    return [name, { ...loadedFile(room, load), size }];
  });
}

export async function modulesDisk(
  release: string,
  modules: KernelModules,
  cache: TableCache,
  warn: (message: string) => void,
): Promise<ShortImage> {
  const tree = new Tree<Content>();
  tree.directory(release);
  const add = (path: string, data: Content): void => void tree.add(`${release}/${path}`, { data });
  for (const path of modules.paths.values()) add(guestPath(path), await guestFile(modules, path));
  for (const [path, file] of modules.files) if (/^(modules\.[\w.]+|config)$/.test(path)) add(path, file);
  if (!(await hasCurrentTables(modules))) {
    const modinfo = await textOf(modules.files.get("modules.builtin.modinfo"));
    for (const [name, table] of [...lateTables(modules, cache, warn), ...builtInTables(modules, modinfo)]) add(name, table);
  }
  const image = writeReadOnlyExt4(tree, "tabvisor-modules");
  return { size: image.size, source: imageSource(`the modules of ${modules.origin}`, image) };
}
