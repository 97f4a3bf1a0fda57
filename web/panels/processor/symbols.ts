// Reads the names of a kernel's addresses from its System.map, or from the symbol table of its ELF file.

import { ConfigError } from "../../../src/base/errors.ts";
import { MiB } from "../../../src/base/size.ts";
import { decodeText } from "../../../src/base/text.ts";
import { reserved, struct, u16, u32, u64, u64Number, u8 } from "../../../src/base/wire.ts";
import { isElf } from "../../../src/loader/elf.ts";

export interface LinkedSymbol {
  readonly name: string;
  readonly address: bigint;
}

/** A kernel's map and tables have a few MiB each. The rest of a `vmlinux`, which may have a GiB, is never read. */
const MAX_TABLE = 128 * MiB;
/** A line of `nm`'s, or of /proc/kallsyms, which adds the symbol's module. */
const MAP_LINE = /^([\da-f]{8,16}) (\S) (\S+)(?:\s+\[\S+\])?\s*$/i;

const ELF64 = {
  Header: struct("ELF header", { start: reserved(40), sections: u64Number, sizes: reserved(12), sectionCount: u16 }),
  Section: struct("section", {
    name: u32,
    type: u32,
    place: reserved(16),
    offset: u64Number,
    size: u64Number,
    link: u32,
    end: reserved(20),
  }),
  Symbol: struct("symbol", { name: u32, info: u8, other: u8, section: u16, value: u64, size: u64 }),
};
const ELF32 = {
  Header: struct("ELF header", { start: reserved(32), sections: u32, sizes: reserved(12), sectionCount: u16 }),
  Section: struct("section", { name: u32, type: u32, place: reserved(8), offset: u32, size: u32, link: u32, end: reserved(12) }),
  Symbol: struct("symbol", { name: u32, value: u32, size: u32, info: u8, other: u8, section: u16 }),
};
const [CLASS_64, SHT_SYMTAB, STT_FUNC, FIRST_SPECIAL_SECTION] = [2, 2, 2, 0xff00];

async function slice(file: Blob, start: number, length: number): Promise<Uint8Array> {
  return new Uint8Array(await file.slice(start, start + length).arrayBuffer());
}

async function readTable(file: File, { offset, size }: { offset: number; size: number }): Promise<Uint8Array> {
  if (offset + size > file.size) throw new ConfigError(`${file.name} is cut short`);
  if (size > MAX_TABLE) throw new ConfigError(`${file.name} has too many symbols`);
  return slice(file, offset, size);
}

async function readElfSymbols(file: File): Promise<LinkedSymbol[]> {
  const start = await readTable(file, { offset: 0, size: ELF64.Header.size });
  const { Header, Section, Symbol: Entry } = start[4] === CLASS_64 ? ELF64 : ELF32;
  const { sections: offset, sectionCount } = Header.read(start);
  const headers = await readTable(file, { offset, size: sectionCount * Section.size });
  const sections = Array.from({ length: sectionCount }, (_, index) => Section.read(headers, index * Section.size));
  const table = sections.find(({ type }) => type === SHT_SYMTAB);
  if (!table || !sections[table.link]) throw new ConfigError(`${file.name} has been stripped of its symbols`);
  const [entries, names] = await Promise.all([readTable(file, table), readTable(file, sections[table.link]!)]);
  const text = new TextDecoder("latin1").decode(names);
  return Array.from({ length: Math.floor(entries.length / Entry.size) }, (_, index) => Entry.read(entries, index * Entry.size))
    .filter(({ name, info, section }) => name > 0 && (info & 0xf) <= STT_FUNC && section > 0 && section < FIRST_SPECIAL_SECTION)
    .map(({ name, value }) => ({ name: text.slice(name, text.indexOf("\0", name)), address: BigInt(value) }));
}

/** Whether the file starts as a System.map does. That includes Debian's placeholder, whose one line says where the real map is. */
export async function isSymbolMap(file: Blob): Promise<boolean> {
  return /^\s*[\da-f]{8,16} [a-z] \S/i.test(decodeText(await slice(file, 0, 256)));
}

export async function holdsSymbols(file: Blob): Promise<boolean> {
  return isElf(await slice(file, 0, 4)) || isSymbolMap(file);
}

async function readMapSymbols(file: File): Promise<LinkedSymbol[]> {
  const text = decodeText(await readTable(file, { offset: 0, size: file.size }));
  if (text.includes("The real System.map is in"))
    throw new ConfigError(`${file.name} is a placeholder: the kernel's -dbg package has the map`);
  return text.split("\n").flatMap((line) => {
    const [, digits, type = "", name] = MAP_LINE.exec(line) ?? [];
    // An absolute symbol is a number and not a place. /proc/kallsyms shows zeros to all but root.
    return name && type.toLowerCase() !== "a" && /[^0]/.test(digits!) ? { name, address: BigInt(`0x${digits}`) } : [];
  });
}

/** The symbols in the order of their addresses. A file that has none is refused with a `ConfigError`. */
export async function readSymbols(file: File): Promise<LinkedSymbol[]> {
  if (!(await holdsSymbols(file))) throw new ConfigError(`${file.name} is neither a System.map nor an ELF file such as vmlinux`);
  const symbols = await ((await isSymbolMap(file)) ? readMapSymbols(file) : readElfSymbols(file));
  if (symbols.length === 0) throw new ConfigError(`${file.name} names no addresses`);
  return symbols.sort((a, b) => Number(a.address - b.address));
}
