// A FAT12, FAT16 or FAT32 volume. Every change is written at once, in an order that loses no other file if the writing is interrupted. The
// volume caches what it reads, so it must be discarded after a failed write, or after anything else has written to the medium.

import { alignUp, MiB } from "../../../base/size.ts";
import { concatBytes } from "../../../base/wire.ts";
import type { Medium } from "../medium.ts";
import { fail } from "../status.ts";
import {
  encodeEntry,
  encodeShortEntry,
  type Entry,
  type EntryFields,
  findFreeSlots,
  isDirectory,
  parseDirectory,
  SLOT_SIZE,
} from "./directory.ts";
import { Attribute, BootSector, DELETED, FIRST_CLUSTER } from "./format.ts";
import { checkName, decodeShortName, encodeShortName, foldCase, makeShortName } from "./names.ts";
import { AllocationTable, type TableGeometry } from "./table.ts";

export const MAX_CLUSTERS = 2 ** 24;
export const MAX_FILE_SIZE = 2 ** 32 - 1;
const MAX_DIRECTORY_SIZE = 65_536 * SLOT_SIZE;
const MAX_CACHED = 8;
const ZEROS_SIZE = 1 * MiB;
const [FAT12_CLUSTERS, SINGLE_TABLE] = [4085, 0x80];

interface Geometry extends TableGeometry {
  readonly clusterSize: number;
  readonly dataOffset: number;
  /** FAT32 keeps its root directory in clusters. FAT12 and FAT16 keep it at a fixed place. */
  readonly rootCluster: number;
  readonly rootSize: number;
}

export const ROOT: Entry = {
  name: "",
  shortName: encodeShortName(""),
  cases: 0,
  attributes: Attribute.directory,
  cluster: 0,
  size: 0,
  created: 0,
  modified: 0,
  parent: 0,
  firstSlot: -1,
  slot: -1,
};

function isPowerOfTwo(value: number): boolean {
  return value > 0 && (value & (value - 1)) === 0;
}

function readGeometry(sector: Uint8Array, mediumSize: number): Geometry | undefined {
  const boot = BootSector.read(sector);
  const { sectorSize, sectorsPerCluster, reservedSectors, tables } = boot;
  if (
    !isPowerOfTwo(sectorSize) ||
    sectorSize < 512 ||
    sectorSize > 4096 ||
    !isPowerOfTwo(sectorsPerCluster) ||
    reservedSectors === 0 ||
    tables === 0 ||
    boot.media < 0xf0
  )
    return undefined;
  const wide = boot.smallTableSectors === 0;
  const size = (wide ? boot.tableSectors : boot.smallTableSectors) * sectorSize;
  const all = Array.from({ length: tables }, (_, index) => reservedSectors * sectorSize + index * size);
  const rootSize = wide ? 0 : alignUp(boot.rootEntries * SLOT_SIZE, sectorSize);
  const dataOffset = all.at(-1)! + size + rootSize;
  const clusterSize = sectorSize * sectorsPerCluster;
  const stated = Math.floor(((boot.smallSectorCount || boot.sectorCount) * sectorSize - dataOffset) / clusterSize);
  const bits = wide ? 32 : stated < FAT12_CLUSTERS ? 12 : 16;
  // Only clusters that are both on the medium and in the table are used.
  const clusterCount = Math.min(
    stated,
    Math.floor((mediumSize - dataOffset) / clusterSize),
    Math.floor((size * 8) / bits) - FIRST_CLUSTER,
    2 ** Math.min(bits, 28) - 11,
  );
  const copies = wide && boot.flags & SINGLE_TABLE ? all.slice(boot.flags & 15).slice(0, 1) : all;
  if (clusterCount < 1 || clusterCount > MAX_CLUSTERS || copies.length === 0 || (wide ? boot.rootCluster < FIRST_CLUSTER : rootSize === 0))
    return undefined;
  const infoOffset = wide && boot.infoSector > 0 && boot.infoSector < reservedSectors ? boot.infoSector * sectorSize : undefined;
  return { bits, copies, size, clusterCount, infoOffset, clusterSize, dataOffset, rootCluster: wide ? boot.rootCluster : 0, rootSize };
}

async function cached<Value>(cache: Map<number, Value>, key: number, load: () => Promise<Value>): Promise<Value> {
  const value = cache.get(key) ?? (await load());
  if (!cache.has(key) && cache.size >= MAX_CACHED) cache.clear();
  cache.set(key, value);
  return value;
}

export class FatVolume {
  readonly medium: Medium;
  readonly #geometry: Geometry;
  readonly #table: AllocationTable;
  /** Both caches are keyed by the first cluster. */
  readonly #chains = new Map<number, number[]>();
  readonly #listings = new Map<number, Entry[]>();

  /** Returns undefined if the medium holds no FAT volume. */
  static async open(medium: Medium): Promise<FatVolume | undefined> {
    const geometry = medium.size >= BootSector.size ? readGeometry(await medium.read(0, BootSector.size), medium.size) : undefined;
    return geometry && new FatVolume(medium, geometry);
  }

  private constructor(medium: Medium, geometry: Geometry) {
    this.medium = medium;
    this.#geometry = geometry;
    this.#table = new AllocationTable(medium, geometry);
  }

  get clusterSize(): number {
    return this.#geometry.clusterSize;
  }

  get size(): number {
    return this.#geometry.clusterCount * this.clusterSize;
  }

  async freeSpace(): Promise<number> {
    return (await this.#table.countFree()) * this.clusterSize;
  }

  async label(): Promise<string> {
    const entry = (await this.#entries(0)).find(({ attributes }) => attributes & Attribute.label);
    return entry ? String.fromCharCode(...entry.shortName).trimEnd() : "";
  }

  /** Every directory except the root starts with the entries "." and "..". */
  async list(directory: Entry): Promise<Entry[]> {
    return (await this.#entries(directory.cluster)).filter(({ attributes }) => !(attributes & Attribute.label));
  }

  /** `path` must not contain "." or "..". Each part matches a file's long or short name, ignoring case. */
  async find(path: readonly string[]): Promise<Entry | undefined> {
    let entry: Entry | undefined = ROOT;
    for (const name of path) {
      if (!entry || !isDirectory(entry)) return undefined;
      const [wanted, entries]: [string, Entry[]] = [foldCase(name), await this.list(entry)];
      entry =
        entries.find((each) => each.name.length === name.length && foldCase(each.name) === wanted) ??
        entries.find(({ shortName }) => decodeShortName(shortName) === wanted);
      if (entry && isDirectory(entry) && entry.cluster === 0) fail("VOLUME_CORRUPTED", "a directory has no cluster");
    }
    return entry;
  }

  /** Returns fewer than `length` bytes if the file ends first. */
  async read(file: Entry, position: number, length: number): Promise<Uint8Array> {
    return this.#readRuns(await this.#runs(file.cluster, position, Math.max(0, Math.min(length, file.size - position))));
  }

  /** Fills any gap before `position` with zeros. Returns the updated entry. */
  async write(file: Entry, position: number, bytes: Uint8Array, modified: number): Promise<Entry> {
    const size = Math.max(file.size, position + bytes.length);
    if (size > MAX_FILE_SIZE) fail("VOLUME_FULL", "a file is limited to 4 GiB");
    const cluster = await this.#grow(file.cluster, size);
    for (let at = file.size; at < position; at += ZEROS_SIZE)
      await this.#writeData(cluster, at, new Uint8Array(Math.min(ZEROS_SIZE, position - at)));
    await this.#writeData(cluster, position, bytes);
    return this.update(file, { cluster, size, modified, attributes: file.attributes | Attribute.archive });
  }

  async resize(file: Entry, size: number, modified: number): Promise<Entry> {
    if (size >= file.size) return this.write(file, size, new Uint8Array(), modified);
    const chain = await this.#chain(file.cluster);
    const kept = Math.ceil(size / this.clusterSize);
    const shrunk = await this.update(file, { size, modified, cluster: kept > 0 ? file.cluster : 0 });
    await this.#release(chain, kept);
    return shrunk;
  }

  async update(entry: Entry, changes: Partial<EntryFields>): Promise<Entry> {
    const updated = { ...entry, ...changes };
    await this.#writeSlots(entry.parent, entry.slot, encodeShortEntry(updated));
    return updated;
  }

  /** The directory must not have the name yet. */
  async create(directory: Entry, name: string, attributes: number, time: number): Promise<Entry> {
    const fields = { cases: 0, attributes, cluster: 0, size: 0, created: time, modified: time };
    if (!isDirectory(fields)) return this.#insert(directory, name, fields);
    checkName(name);
    const cluster = await this.#grow(0, 1);
    const content = new Uint8Array(this.clusterSize);
    content.set(encodeShortEntry({ ...fields, shortName: encodeShortName("."), cluster }));
    content.set(encodeShortEntry({ ...fields, shortName: encodeShortName(".."), cluster: directory.cluster }), SLOT_SIZE);
    await this.#writeData(cluster, 0, content);
    return this.#insert(directory, name, { ...fields, cluster }).catch(async (error: unknown) => {
      await this.#release([cluster], 0);
      throw error;
    });
  }

  /** No other file of the directory may have the name, and a directory must not move into itself. */
  async rename(entry: Entry, directory: Entry, name: string): Promise<void> {
    await this.#insert(directory, name, { ...entry, cases: 0 });
    await this.#erase(entry);
    const dots =
      isDirectory(entry) && entry.parent !== directory.cluster ? (await this.list(entry)).find((each) => each.name === "..") : undefined;
    if (dots) await this.update(dots, { cluster: directory.cluster });
  }

  async remove(entry: Entry): Promise<void> {
    if (isDirectory(entry) && (await this.list(entry)).some(({ name }) => name !== "." && name !== ".."))
      fail("ACCESS_DENIED", "the directory is not empty");
    const chain = await this.#chain(entry.cluster);
    await this.#erase(entry);
    await this.#release(chain, 0);
  }

  #chain(first: number, largest = MAX_FILE_SIZE): Promise<number[]> {
    return cached(this.#chains, first, () => this.#table.chain(first, Math.ceil(largest / this.clusterSize)));
  }

  /** Where a range of a chain's data is on the medium. */
  async #runs(first: number, position: number, length: number): Promise<[offset: number, length: number][]> {
    const { clusterSize, dataOffset } = this.#geometry;
    const chain = length > 0 ? await this.#chain(first) : [];
    const runs: [number, number][] = [];
    for (let at = position; at < position + length;) {
      const cluster = chain[Math.floor(at / clusterSize)] ?? fail("VOLUME_CORRUPTED", "a file has fewer clusters than its size needs");
      const offset = dataOffset + (cluster - FIRST_CLUSTER) * clusterSize + (at % clusterSize);
      const count = Math.min(clusterSize - (at % clusterSize), position + length - at);
      const last = runs.at(-1);
      if (last && last[0] + last[1] === offset) last[1] += count;
      else runs.push([offset, count]);
      at += count;
    }
    return runs;
  }

  async #readRuns(runs: readonly [number, number][]): Promise<Uint8Array> {
    const parts: Uint8Array[] = [];
    for (const [offset, length] of runs) parts.push(await this.medium.read(offset, length));
    return parts.length === 1 ? parts[0]! : concatBytes(parts);
  }

  async #writeData(first: number, position: number, bytes: Uint8Array): Promise<void> {
    let at = 0;
    for (const [offset, length] of await this.#runs(first, position, bytes.length))
      await this.medium.write(offset, bytes.subarray(at, (at += length)));
  }

  /** Makes the chain hold `size` bytes, and returns its first cluster. */
  async #grow(first: number, size: number, zero = false): Promise<number> {
    const chain = await this.#chain(first);
    const missing = Math.ceil(size / this.clusterSize) - chain.length;
    if (missing <= 0) return first;
    const added = await this.#table.findFree(missing);
    for (const cluster of zero ? added : [])
      await this.medium.write(this.#geometry.dataOffset + (cluster - FIRST_CLUSTER) * this.clusterSize, new Uint8Array(this.clusterSize));
    await this.#table.append(chain.at(-1) ?? 0, added);
    this.#chains.clear();
    this.#chains.set(first || added[0]!, chain.concat(added));
    return first || added[0]!;
  }

  async #release(chain: readonly number[], kept: number): Promise<void> {
    this.#chains.clear();
    if (kept < chain.length) await this.#table.release(chain[kept - 1] ?? 0, chain.slice(kept));
  }

  async #directoryBytes(cluster: number): Promise<Uint8Array> {
    const { rootCluster, rootSize, dataOffset, clusterSize } = this.#geometry;
    const first = cluster || rootCluster;
    if (first === 0) return this.medium.read(dataOffset - rootSize, rootSize);
    return this.#readRuns(
      await this.#runs(first, 0, Math.min((await this.#chain(first, MAX_DIRECTORY_SIZE)).length * clusterSize, MAX_DIRECTORY_SIZE)),
    );
  }

  #entries(cluster: number): Promise<Entry[]> {
    return cached(this.#listings, cluster, async () =>
      parseDirectory(await this.#directoryBytes(cluster), cluster, this.#geometry.bits === 32),
    );
  }

  async #writeSlots(cluster: number, slot: number, bytes: Uint8Array): Promise<void> {
    const { rootCluster, rootSize, dataOffset } = this.#geometry;
    const [first, start] = [cluster || rootCluster, slot * SLOT_SIZE];
    if (start + bytes.length > (first === 0 ? rootSize : MAX_DIRECTORY_SIZE)) fail("VOLUME_FULL", "the directory is full");
    this.#listings.clear();
    if (first === 0) return this.medium.write(dataOffset - rootSize + start, bytes);
    await this.#writeData(await this.#grow(first, start + bytes.length, true), start, bytes);
  }

  async #insert(directory: Entry, name: string, fields: Omit<EntryFields, "shortName">): Promise<Entry> {
    checkName(name);
    const parent = directory.cluster;
    const taken = new Set((await this.list(directory)).flatMap((each) => [foldCase(each.name), decodeShortName(each.shortName)]));
    const complete = { ...fields, shortName: makeShortName(name, taken) };
    const slots = encodeEntry(name, complete);
    const firstSlot = findFreeSlots(await this.#directoryBytes(parent), slots.length / SLOT_SIZE);
    await this.#writeSlots(parent, firstSlot, slots);
    return { ...complete, name, parent, firstSlot, slot: firstSlot + slots.length / SLOT_SIZE - 1 };
  }

  #erase({ parent, firstSlot, slot }: Entry): Promise<void> {
    return this.#writeSlots(
      parent,
      firstSlot,
      new Uint8Array((slot + 1 - firstSlot) * SLOT_SIZE).map((_, at) => (at % SLOT_SIZE === 0 ? DELETED : 0)),
    );
  }
}
