import { errorMessage } from "../../base/errors.ts";
import { hex } from "../../base/inspect.ts";
import { alignUp, KiB, MiB } from "../../base/size.ts";
import { u32, u64 } from "../../base/wire.ts";
import { type ByteSource, readBytes } from "../byte-source.ts";
import { LoadCache } from "../load-cache.ts";
import { inflateCluster, unzstdCluster } from "./decompress.ts";
import {
  bitRun,
  checkBudget,
  checkWithin,
  damaged,
  type MappedImage,
  type Mapping,
  readPart,
  tableCache,
  unsupported,
} from "./mapped-disk.ts";
import * as qcow from "./qcow2-format.ts";
import { ENTRY_SIZE, EntryFlag, entryPosition, Incompatible, SUBCLUSTERS } from "./qcow2-format.ts";

/** QEMU's own limits. */
const MAX_L1_SIZE = 32 * MiB;
const MAX_BACKING_NAME = 1023;
const MAX_PIECE_SIZE = 64 * KiB;
/** Enough for reads that take a cluster in parts. A guest keeps what it has read in its own cache. */
const UNPACKED_CLUSTERS = 16;
const KNOWN_FEATURES = Object.values(Incompatible).reduce<bigint>((all, bit) => all | bit, 0n);

interface Layout {
  readonly size: number;
  readonly clusterBits: number;
  readonly extended: boolean;
  readonly zstd: boolean;
  /** The clusters are in another file, where position 0 is a valid one. */
  readonly external: boolean;
}

/** The two levels of tables that lead to a cluster. */
class ClusterMap {
  readonly #source: ByteSource;
  readonly #layout: Layout;
  readonly #clusterSize: number;
  readonly #entrySize: number;
  /** How much of the disk one L2 table covers. */
  readonly #tableSpan: number;
  /** L2 tables are read in pieces of this size. */
  readonly #pieceSize: number;
  readonly #pieces: LoadCache<Uint8Array>;
  readonly #unpacked = new LoadCache<Uint8Array>(UNPACKED_CLUSTERS);
  #l1: Uint8Array = new Uint8Array(0);

  constructor(source: ByteSource, layout: Layout) {
    this.#source = source;
    this.#layout = layout;
    this.#clusterSize = 2 ** layout.clusterBits;
    this.#entrySize = layout.extended ? 2 * ENTRY_SIZE : ENTRY_SIZE;
    this.#tableSpan = (this.#clusterSize / this.#entrySize) * this.#clusterSize;
    this.#pieceSize = Math.min(this.#clusterSize, MAX_PIECE_SIZE);
    this.#pieces = tableCache(this.#pieceSize);
  }

  async load(l1Offset: number, l1Entries: number): Promise<void> {
    const source = this.#source;
    const tables = Math.ceil(this.#layout.size / this.#tableSpan);
    if (tables > l1Entries || tables * ENTRY_SIZE > MAX_L1_SIZE || l1Offset % this.#clusterSize !== 0) {
      throw damaged(source, "its L1 table does not cover the disk");
    }
    this.#l1 = await readPart(source, l1Offset, tables * ENTRY_SIZE, "its L1 table");
    const used: { index: number; position: number }[] = [];
    for (let index = 0; index < tables; index++) {
      const position = this.#aligned(entryPosition(this.#l1, index * ENTRY_SIZE));
      if (position === 0) continue;
      checkWithin(source, position, this.#clusterSize, "an L2 table");
      used.push({ index, position });
    }
    used.sort((a, b) => b.position - a.position);
    // Otherwise a small file could describe more clusters than there is time or memory to go through.
    if (used.some(({ position }, at) => position === used[at + 1]?.position)) throw damaged(source, "its L1 table names an L2 table twice");
    if (this.#layout.external) return;
    // The tables that were added last are the likeliest to point into a part of the file that was cut off.
    for (const { index } of used.slice(0, Math.floor(checkBudget(source) / this.#clusterSize))) {
      await this.#checkTable(index * this.#tableSpan);
    }
  }

  async locate(offset: number): Promise<Mapping> {
    const piece = await this.#pieceFor(offset);
    if (!piece) return { kind: "parent", length: this.#tableSpan - (offset % this.#tableSpan) };
    const mapping = this.#decode(piece, offset);
    if (mapping.kind !== "parent") return mapping;
    // Empty clusters come in long runs, which are worth skipping without a wait for each.
    const pieceSpan = (this.#pieceSize / this.#entrySize) * this.#clusterSize;
    while ((offset + mapping.length) % pieceSpan !== 0 && mapping.length < 64 * MiB) {
      const next = this.#decode(piece, offset + mapping.length);
      if (next.kind !== "parent") break;
      mapping.length += next.length;
    }
    return mapping;
  }

  async #checkTable(start: number): Promise<void> {
    const end = Math.min(start + this.#tableSpan, this.#layout.size);
    const pieceSpan = (this.#pieceSize / this.#entrySize) * this.#clusterSize;
    for (let offset = start, piece; offset < end; ) {
      if (offset % pieceSpan === 0) piece = await this.#pieceFor(offset);
      const mapping = this.#decode(piece!, offset);
      const length = Math.min(mapping.length, end - offset);
      if (mapping.kind === "file") checkWithin(this.#source, mapping.position, length, "a cluster");
      offset += length;
    }
  }

  #pieceFor(offset: number): Promise<Uint8Array> | undefined {
    const table = entryPosition(this.#l1, Math.floor(offset / this.#tableSpan) * ENTRY_SIZE);
    if (table === 0) return undefined;
    const at = Math.floor((offset % this.#tableSpan) / this.#clusterSize) * this.#entrySize;
    const position = table + at - (at % this.#pieceSize);
    return this.#pieces.get(position, () => readBytes(this.#source, position, this.#pieceSize));
  }

  #decode(piece: Uint8Array, offset: number): Mapping {
    const at = (Math.floor(offset / this.#clusterSize) * this.#entrySize) % this.#pieceSize;
    const within = offset % this.#clusterSize;
    let length = this.#clusterSize - within;
    if (piece[at]! & EntryFlag.COMPRESSED) return this.#compressed(u64.get(piece, at, false), within);
    const cluster = this.#aligned(entryPosition(piece, at));
    let allocated = cluster !== 0 || (this.#layout.external && (piece[at]! & EntryFlag.ONLY_REFERENCE) !== 0);
    let zero = (piece[at + ENTRY_SIZE - 1]! & qcow.READS_AS_ZEROS) !== 0;
    if (this.#layout.extended) {
      const subclusterSize = this.#clusterSize / SUBCLUSTERS;
      const first = Math.floor(within / subclusterSize);
      const inBitmap = (word: number) => (index: number) => ((u32.get(piece, at + word, false) >>> index) & 1) === 1;
      const [isZero, isAllocated] = [inBitmap(8), inBitmap(12)];
      if (isAllocated(first) && (!allocated || isZero(first))) throw damaged(this.#source, "an L2 entry is wrong");
      [zero, allocated] = [isZero(first), isAllocated(first)];
      const count = Math.min(bitRun(first, SUBCLUSTERS, isZero), bitRun(first, SUBCLUSTERS, isAllocated));
      length = (first + count) * subclusterSize - within;
    }
    if (zero) return { kind: "zero", length };
    return allocated ? { kind: "file", position: cluster + within, length } : { kind: "parent", length };
  }

  #compressed(entry: bigint, within: number): Mapping {
    const source = this.#source;
    const countBits = this.#layout.clusterBits - 8;
    const position = Number(BigInt.asUintN(62 - countBits, entry));
    const moreSectors = Number(BigInt.asUintN(countBits, entry >> BigInt(62 - countBits)));
    const lastSector = position - (position % 512) + moreSectors * 512;
    checkWithin(source, Math.max(position, lastSector), 1, "a compressed cluster");
    const load = async (): Promise<Uint8Array> => {
      const packed = await readBytes(source, position, Math.min(lastSector + 512, source.size) - position);
      try {
        return (this.#layout.zstd ? unzstdCluster : inflateCluster)(packed, this.#clusterSize);
      } catch (error) {
        throw damaged(source, `the compressed cluster at byte ${position} cannot be unpacked: ${errorMessage(error)}`);
      }
    };
    const unpack = async (): Promise<Uint8Array> => (await this.#unpacked.get(position, load)).subarray(within);
    return { kind: "packed", length: this.#clusterSize - within, unpack };
  }

  #aligned(position: number): number {
    if (position % this.#clusterSize === 0) return position;
    throw damaged(this.#source, `a table points to byte ${position}, where no cluster starts`);
  }
}

/** The text of each header extension, by type. They start at `at`. */
function readExtensions(source: ByteSource, bytes: Uint8Array, at: number): Map<number, string> {
  const extensions = new Map<number, string>();
  while (at + qcow.Extension.size <= bytes.length) {
    const { type, length } = qcow.Extension.read(bytes, at);
    if (type === qcow.ExtensionType.END) break;
    at += qcow.Extension.size;
    if (at + length > bytes.length) throw damaged(source, "a header extension is too long");
    extensions.set(type, new TextDecoder().decode(bytes.subarray(at, at + length)));
    at += alignUp(length, 8);
  }
  return extensions;
}

/** `openDataFile` finds the file that holds the clusters of an image that keeps them apart. */
export async function readQcow2(
  source: ByteSource,
  openDataFile: (path: string) => Promise<ByteSource>,
): Promise<MappedImage> {
  const header = qcow.Header.read(await readPart(source, 0, qcow.Header.size, "its qcow2 header"));
  const { version, clusterBits, size, backingOffset, backingLength } = header;
  if (version !== 2 && version !== 3) throw unsupported(source, `is in qcow format, version ${version}`);
  if (header.encryption !== 0) throw unsupported(source, "is an encrypted qcow2");
  if (clusterBits < 9 || clusterBits > 21) throw damaged(source, `its clusters have 2^${clusterBits} bytes`);

  const firstCluster = await readPart(source, 0, 2 ** clusterBits, "its qcow2 header");
  const v3 = version === 3 ? qcow.HeaderV3.read(firstCluster, qcow.Header.size) : undefined;
  const features = v3?.incompatible ?? 0n;
  const has = (feature: bigint): boolean => (features & feature) !== 0n;
  if (has(~KNOWN_FEATURES)) throw unsupported(source, `needs the qcow2 features ${hex(features & ~KNOWN_FEATURES)}`);
  if (has(Incompatible.CORRUPT)) throw damaged(source, "it is marked as corrupt; qemu-img check -r all may repair it");
  const compression = v3 && has(Incompatible.COMPRESSION) ? v3.compression : qcow.Compression.ZLIB;
  if (compression > qcow.Compression.ZSTD) throw unsupported(source, `uses compression type ${compression}`);
  const extended = has(Incompatible.EXTENDED_L2);
  if (extended && 2 ** clusterBits < 512 * SUBCLUSTERS) throw damaged(source, "its subclusters are too small");
  if (backingOffset !== 0 && backingLength > MAX_BACKING_NAME) throw damaged(source, "its backing name is too long");

  const beforeBackingName = firstCluster.subarray(0, backingOffset || undefined);
  const extensions = readExtensions(source, beforeBackingName, v3?.headerLength ?? qcow.Header.size);
  const backing = backingOffset ? await readPart(source, backingOffset, backingLength, "its backing name") : undefined;
  const raw = extensions.get(qcow.ExtensionType.BACKING_FORMAT) === "raw";
  const external = has(Incompatible.DATA_FILE);
  const zstd = compression === qcow.Compression.ZSTD;
  const clusters = new ClusterMap(source, { size, clusterBits, extended, zstd, external });
  await clusters.load(header.l1Offset, header.l1Entries);
  return {
    format: "qcow2",
    variant: `version ${version}`,
    size,
    parent: backing?.length ? { paths: [new TextDecoder().decode(backing)], raw } : undefined,
    data: external ? await openDataFile(extensions.get(qcow.ExtensionType.DATA_FILE) ?? "") : undefined,
    locate: (offset) => clusters.locate(offset),
  };
}
