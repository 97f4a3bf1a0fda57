// The tables that depmod would write. BusyBox's modprobe reads the texts, and kmod's reads the binary indexes.
import { concatBytes, u32 } from "../../base/wire.ts";
import { linesOf } from "./files.ts";
import type { KernelModule, KernelModules } from "./modules.ts";

/** The tables for which every module must be read. */
export const MODULE_TABLES = ["dep", "dep.bin", "alias", "alias.bin", "softdep", "devname"].map((ending) => `modules.${ending}`);

const INDEX = { magic: 0xb007_f457, version: 0x0002_0001, headerSize: 12 };
/** The bits in a reference to a node that say which parts the node has. */
const HAS = { prefix: 2 ** 31, values: 2 ** 30, children: 2 ** 29 };

type Entry = readonly [key: string, value: string];

const encode = (text: string): Uint8Array => new TextEncoder().encode(text);

function words(values: readonly number[]): Uint8Array {
  const bytes = new Uint8Array(values.length * u32.size);
  values.forEach((value, index) => u32.set(bytes, index * u32.size, value, false));
  return bytes;
}

/** kmod's index is a radix tree of ASCII keys, with each node written after its children. */
function writeIndex(entries: readonly Entry[]): Uint8Array {
  const parts: Uint8Array[] = [];
  let size = INDEX.headerSize;
  /** `sorted` has the keys that agree in their first `depth` characters. Returns a reference to their node. */
  const writeNode = (sorted: readonly Entry[], depth: number): number => {
    const [first, last] = [sorted[0]?.[0] ?? "", sorted.at(-1)?.[0] ?? ""];
    let end = depth;
    while (end < first.length && first[end] === last[end]) end++;
    const values = sorted.filter(([key]) => key.length === end);
    const children = new Map<number, number>();
    for (let from = values.length, to = from; from < sorted.length; from = to) {
      const code = sorted[from]![0].charCodeAt(end);
      while (sorted[to]?.[0].charCodeAt(end) === code) to++;
      children.set(code, writeNode(sorted.slice(from, to), end + 1));
    }
    let reference = size;
    const add = (flag: number, ...content: Uint8Array[]): void => {
      const part = concatBytes(content);
      parts.push(part);
      size += part.length;
      reference += flag;
    };
    if (end > depth) add(HAS.prefix, encode(`${first.slice(depth, end)}\0`));
    if (children.size > 0) {
      const [low, high] = [Math.min(...children.keys()), Math.max(...children.keys())];
      const references = Array.from({ length: high - low + 1 }, (_, index) => children.get(low + index) ?? 0);
      add(HAS.children, Uint8Array.of(low, high), words(references));
    }
    // Each value has a priority, and they are all equal.
    if (values.length > 0) add(HAS.values, words([values.length]), ...values.flatMap(([, value]) => [words([0]), encode(`${value}\0`)]));
    return reference;
  };
  const usable = entries.filter(([key]) => /^[ -~]+$/.test(key));
  const root = writeNode(
    usable.sort(([a], [b]) => (a < b ? -1 : Number(a > b))),
    0,
  );
  return concatBytes([words([INDEX.magic, INDEX.version, root]), ...parts]);
}

/** In an alias a dash is an underscore, except within a pattern's brackets. */
function aliasKey(alias: string): string {
  return alias.replace(/\[[^\]]*\]|-/g, (match) => (match === "-" ? "_" : match));
}

function text(lines: readonly string[]): Uint8Array {
  return encode(lines.map((line) => `${line}\n`).join(""));
}

/** The node in /dev whose use should load the module. */
function deviceLine({ name, aliases }: KernelModule): string[] {
  const [, node] = /^devname:(.*)/m.exec(aliases.join("\n")) ?? [];
  const [, type, major, minor] = /^(c|b)(?:har|lock)-major-(\d+)-(\d+)$/m.exec(aliases.join("\n")) ?? [];
  return node && type ? [`${name} ${node} ${type}${major}:${minor}`] : [];
}

/** Makes `MODULE_TABLES` for some of a kernel's modules. `pathOf` gives the path that a module has in the guest. */
export async function moduleTables(
  all: KernelModules,
  modules: readonly KernelModule[],
  pathOf: (path: string) => string,
): Promise<Map<string, Uint8Array>> {
  const dependencies: Entry[] = [];
  for (const { name, path, depends } of modules) {
    // modprobe loads a line's modules from right to left. A damaged dependency shows when the guest loads the module.
    const needed = (await all.withDependencies(depends).catch(() => undefined))?.modules.reverse() ?? [];
    dependencies.push([name, [`${pathOf(path)}:`, ...needed.map((each) => pathOf(each.path))].join(" ")]);
  }
  const aliases = modules.flatMap(({ name, aliases: own }) => own.map((alias): Entry => [alias, name]));
  return new Map([
    ["modules.dep", text(dependencies.map(([, line]) => line))],
    ["modules.dep.bin", writeIndex(dependencies)],
    ["modules.alias", text(aliases.map(([alias, name]) => `alias ${alias} ${name}`))],
    ["modules.alias.bin", writeIndex(aliases.map(([alias, name]) => [aliasKey(alias), name]))],
    ["modules.softdep", text(modules.flatMap(({ name, softDepends }) => softDepends.map((line) => `softdep ${name} ${line}`)))],
    ["modules.devname", text(modules.flatMap(deviceLine))],
  ]);
}

/** The other indexes that kmod insists on. `modinfo` is the text of modules.builtin.modinfo. */
export function builtInTables({ builtIn = new Set() }: KernelModules, modinfo = ""): Map<string, Uint8Array> {
  const aliases = linesOf(modinfo.replaceAll("\0", "\n")).flatMap((entry): Entry[] => {
    const [, name, alias] = /^([\w-]+)\.alias=(.*)/.exec(entry) ?? [];
    return name && alias ? [[aliasKey(alias), name]] : [];
  });
  return new Map([
    ["modules.builtin.bin", writeIndex(Array.from(builtIn, (name) => [name, ""]))],
    ["modules.builtin.alias.bin", writeIndex(aliases)],
    ["modules.symbols.bin", writeIndex([])],
  ]);
}
