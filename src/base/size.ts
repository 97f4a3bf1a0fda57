import { ConfigError } from "./errors.ts";

export const KiB = 1024;
export const MiB = 1024 * KiB;
export const GiB = 1024 * MiB;
export const PAGE_SIZE = 4096;

const PREFIXES = "KMGTP";

/** Parses "512M", "1.5GiB", "64kb" or a plain count of bytes. Every unit is a power of 1024. */
export function parseSize(size: string | number): number {
  const match = /^(\d+(?:\.\d+)?) ?(?:([KMGTP])(?:I?B)?|B)?$/.exec(String(size).trim().toUpperCase());
  if (!match) throw new ConfigError(`"${size}" is not a size: write it like 512M or 2G`);
  const [, digits, prefix] = match;
  const bytes = Number(digits) * 1024 ** (prefix ? PREFIXES.indexOf(prefix) + 1 : 0);
  if (bytes > Number.MAX_SAFE_INTEGER) throw new ConfigError(`the size "${size}" is too large`);
  if (!Number.isInteger(bytes)) throw new ConfigError(`the size "${size}" is not a whole number of bytes`);
  return bytes;
}

/** As `parseSize`, but text such as "1024" counts MiB, as in QEMU. A count that could be meant as bytes still counts bytes. */
export function parseMemorySize(size: string | number): number {
  return typeof size === "string" && /^\s*\d+\s*$/.test(size) && Number(size) < MiB ? Number(size) * MiB : parseSize(size);
}

/** Parses "0x4000000", or anything that is a size. */
export function parseAddress(address: string | number): number {
  try {
    return parseSize(/^\s*0x[\da-f]+\s*$/i.test(String(address)) ? Number(address) : address);
  } catch (error) {
    throw new ConfigError(`"${address}" is not an address: write it like 0x4000000 or 64M`, { cause: error });
  }
}

/** "512 MiB", "1.5 GiB", "12 bytes". It rounds, so a message that compares sizes needs `formatExactSize`. */
export function formatSize(bytes: number): string {
  let power = 0;
  while (power < PREFIXES.length && bytes >= 1024 ** (power + 1)) power++;
  if (power === 0) return bytes === 1 ? "1 byte" : `${bytes} bytes`;
  return `${Number((bytes / 1024 ** power).toFixed(2))} ${PREFIXES[power - 1]}iB`;
}

/** Never rounds, so a size that is refused cannot look equal to its limit: "1.5 GiB", "3073 MiB", "1025 bytes". */
export function formatExactSize(bytes: number): string {
  for (let power = PREFIXES.length; power > 0; power--) {
    const count = bytes / 1024 ** power;
    if (count >= 1 && Number.isInteger(count * 4)) return `${count} ${PREFIXES[power - 1]}iB`;
  }
  return bytes === 1 ? "1 byte" : `${bytes} bytes`;
}

/** The shortest text from which `parseSize` gives exactly this size: "64M", "1536M", "1000". */
export function spellSize(bytes: number): string {
  let power = PREFIXES.length;
  while (power > 0 && (bytes === 0 || bytes % 1024 ** power !== 0)) power--;
  return `${bytes / 1024 ** power}${PREFIXES[power - 1] ?? ""}`;
}

// Rounds down to a multiple. This and `alignUp` divide, because bitwise operators would cut an address to 32 signed bits.
export function alignDown(value: number, alignment: number): number {
  return Math.floor(value / alignment) * alignment;
}

export function alignUp(value: number, alignment: number): number {
  return Math.ceil(value / alignment) * alignment;
}
