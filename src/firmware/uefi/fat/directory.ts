// The entries of a directory, to and from its bytes.

import { concatBytes } from "../../../base/wire.ts";
import { decodeUcs2, encodeUcs2 } from "../text.ts";
import { Attribute, DELETED, LongEntry, ShortEntry } from "./format.ts";
import { decodeShortName, MAX_NAME_LENGTH, shortNameChecksum } from "./names.ts";

export const SLOT_SIZE = ShortEntry.size;
const LAST_PART = 0x40;
const PART_SIZE = 26;

export interface Entry {
  readonly name: string;
  readonly shortName: Uint8Array;
  readonly cases: number;
  readonly attributes: number;
  /** The file's first cluster. It is 0 for an empty file, and for the root. */
  readonly cluster: number;
  readonly size: number;
  /** The times are in FAT's own format. */
  readonly created: number;
  readonly modified: number;
  /**
   * The first cluster of the directory that lists this entry. The entry's slots in that directory follow, and the last slot is the short
   * entry.
   */
  readonly parent: number;
  readonly firstSlot: number;
  readonly slot: number;
}

export function isDirectory({ attributes }: Pick<Entry, "attributes">): boolean {
  return (attributes & Attribute.directory) !== 0;
}

/** Lists a directory's entries, including the volume label, "." and "..". If a long name is damaged, the short name is used. */
export function parseDirectory(bytes: Uint8Array, parent: number, wideClusters: boolean): Entry[] {
  const entries: Entry[] = [];
  let long: { parts: Uint8Array[]; order: number; checksum: number; firstSlot: number } | undefined;
  for (let slot = 0, at = 0; at + SLOT_SIZE <= bytes.length && bytes[at] !== 0; slot++, at += SLOT_SIZE) {
    const before = long;
    long = undefined;
    if (bytes[at] === DELETED) continue;
    const { name: shortName, cases, attributes, clusterHigh, clusterLow, size, created, modified } = ShortEntry.read(bytes, at);
    if ((attributes & 0x3f) === Attribute.longName) {
      const { order, checksum, first, second, third } = LongEntry.read(bytes, at);
      const part = concatBytes([first, second, third]);
      if (order & LAST_PART) long = { parts: [part], order: order & ~LAST_PART, checksum, firstSlot: slot };
      else if (before?.order === order + 1 && before.checksum === checksum) long = { ...before, parts: [part, ...before.parts], order };
      continue;
    }
    const whole = before?.order === 1 && before.checksum === shortNameChecksum(shortName) ? before : undefined;
    const name = (whole && decodeUcs2(concatBytes(whole.parts)).slice(0, MAX_NAME_LENGTH)) || decodeShortName(shortName, cases);
    const cluster = (wideClusters ? clusterHigh * 0x1_0000 : 0) + clusterLow;
    entries.push({
      name,
      shortName,
      cases,
      attributes,
      cluster,
      size,
      created,
      modified,
      parent,
      firstSlot: whole?.firstSlot ?? slot,
      slot,
    });
  }
  return entries;
}

export type EntryFields = Pick<Entry, "shortName" | "cases" | "attributes" | "cluster" | "size" | "created" | "modified">;

export function encodeShortEntry({ shortName, cluster, ...fields }: EntryFields): Uint8Array {
  return ShortEntry.encode({
    ...fields,
    name: shortName,
    clusterHigh: cluster >>> 16,
    clusterLow: cluster,
    accessedDate: fields.modified >>> 16,
  });
}

/** Encodes the directory slots of a file. They include a long name if the short name differs from the file's name. */
export function encodeEntry(name: string, fields: EntryFields): Uint8Array {
  const count = decodeShortName(fields.shortName, fields.cases) === name ? 0 : Math.ceil((name.length * 2) / PART_SIZE);
  const text = new Uint8Array(count * PART_SIZE).fill(0xff);
  text.set(encodeUcs2(name).subarray(0, text.length));
  const parts = Array.from({ length: count }, (_, index) => {
    const part = text.subarray(index * PART_SIZE);
    const order = (index + 1) | (index === count - 1 ? LAST_PART : 0);
    const pieces = { first: part.subarray(0, 10), second: part.subarray(10, 22), third: part.subarray(22, PART_SIZE) };
    return LongEntry.encode({ order, attributes: Attribute.longName, checksum: shortNameChecksum(fields.shortName), ...pieces });
  });
  return concatBytes([...parts.reverse(), encodeShortEntry(fields)]);
}

/** Returns the first of `count` consecutive free slots. The slots may extend past the end of `bytes`. */
export function findFreeSlots(bytes: Uint8Array, count: number): number {
  let first = 0;
  for (let slot = 0; slot < first + count && (bytes[slot * SLOT_SIZE] ?? 0) !== 0; slot++)
    if (bytes[slot * SLOT_SIZE] !== DELETED) first = slot + 1;
  return first;
}

/** `ms` counts from 1970. FAT's times run from 1980 to 2107. */
export function toFatTime(ms: number): number {
  const date = new Date(Math.min(Math.max(ms, Date.UTC(1980, 0)), Date.UTC(2108, 0) - 1));
  const day = ((date.getUTCFullYear() - 1980) << 9) | ((date.getUTCMonth() + 1) << 5) | date.getUTCDate();
  return day * 0x1_0000 + ((date.getUTCHours() << 11) | (date.getUTCMinutes() << 5) | (date.getUTCSeconds() >> 1));
}

export function fromFatTime(time: number): number {
  return Date.UTC(
    1980 + (time >>> 25),
    Math.max(((time >> 21) & 15) - 1, 0),
    (time >> 16) & 31 || 1,
    (time >> 11) & 31,
    (time >> 5) & 63,
    (time & 31) * 2,
  );
}
