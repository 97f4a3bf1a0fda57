import { errorMessage } from "../../base/errors.ts";
import { alignDown, KiB } from "../../base/size.ts";
import { type ByteSource, readBytes } from "../byte-source.ts";
import type { Extent } from "../disk.ts";
import { LoadCache } from "../load-cache.ts";
import { inflateCluster, unzstdCluster } from "./decompress.ts";
import { checkBudget, checkWithin, continues, damaged, type Mapping, readPart, tableCache } from "./mapped-disk.ts";
import { clusterPosition, EMPTY_ENTRY, type Entry, readEntry, subclusterSize } from "./qcow2-entry.ts";
import { ENTRY_SIZE, entryPosition, MAX_L1_SIZE } from "./qcow2-format.ts";
import type { Layout } from "./qcow2-header.ts";

const MAX_PIECE_SIZE = 64 * KiB;
/** This many unpacked clusters are cached, for reads that take a cluster in parts. More is needless, since a guest has its own cache. */
const UNPACKED_CLUSTERS = 16;

/** How many bits of a word, from `first` up, are the same as that one. */
function runLength(bits: number, first: number): number {
  const differing = ((bits >> first) & 1 ? ~bits : bits) >>> first;
  return differing === 0 ? 32 - first : 31 - Math.clz32(differing & -differing);
}

/** The two levels of tables that lead to a cluster of a qcow2 image. */
export class ClusterMap {
  /** The disk's size in bytes. */
  size: number;
  l1: Uint8Array = new Uint8Array(0);
  /** The L2 tables that are newer than the file, by their index in the L1 table. */
  readonly edited = new Map<number, Uint8Array>();
  /** Tells whether the cluster at a position may be written where it is. */
  isOverwritable: (position: number) => boolean = () => false;
  readonly #source: ByteSource;
  readonly #layout: Layout;
  /** L2 tables are read in pieces of this size. */
  readonly #pieceSize: number;
  /** How much of the disk one piece covers. */
  readonly #pieceSpan: number;
  /** The cached pieces of L2 tables, keyed by the number of the span that they cover. */
  readonly #pieces: LoadCache<Uint8Array>;
  readonly #unpacked = new LoadCache<Uint8Array>(UNPACKED_CLUSTERS);

  constructor(source: ByteSource, layout: Layout) {
    this.size = layout.header.size;
    this.#source = source;
    this.#layout = layout;
    this.#pieceSize = Math.min(layout.clusterSize, MAX_PIECE_SIZE);
    this.#pieceSpan = (this.#pieceSize / layout.entrySize) * layout.clusterSize;
    this.#pieces = tableCache(this.#pieceSize);
  }

  async load(): Promise<void> {
    const source = this.#source;
    const { header, clusterSize, tableSpan, external } = this.#layout;
    const needed = Math.ceil(this.size / tableSpan);
    // The table may go on past the end of the disk, and a writer has to keep that part too.
    const tables = source.writable ? header.l1Entries : needed;
    if (needed > header.l1Entries || tables * ENTRY_SIZE > MAX_L1_SIZE || header.l1Offset % clusterSize !== 0) {
      throw damaged(source, "its L1 table does not cover the disk");
    }
    this.l1 = await readPart(source, header.l1Offset, tables * ENTRY_SIZE, "its L1 table");
    const used: { index: number; position: number }[] = [];
    for (let index = 0; index < tables; index++) {
      const position = clusterPosition(source, this.#layout, this.l1, index * ENTRY_SIZE);
      if (position === 0) continue;
      checkWithin(source, position, clusterSize, "an L2 table");
      used.push({ index, position });
    }
    used.sort((a, b) => b.position - a.position);
    // An L2 table may be named only once. Otherwise a small file could describe more clusters than there is time or memory to check.
    if (used.some(({ position }, at) => position === used[at + 1]?.position)) throw damaged(source, "its L1 table names an L2 table twice");
    if (external) return;
    // The tables that were added last are the likeliest to point into a part of the file that was cut off.
    for (const { index } of used.slice(0, Math.floor(checkBudget(source) / clusterSize))) await this.#checkTable(index * tableSpan);
  }

  async locate(offset: number, wanted: number): Promise<Mapping> {
    const { tableSpan } = this.#layout;
    const piece = await this.#pieceFor(offset);
    if (!piece) return { kind: "parent", length: tableSpan - (offset % tableSpan) };
    const mapping = this.#decode(piece, offset);
    // Clusters come in long runs, which are worth following without a wait for each.
    const limit = Math.min(wanted, this.#pieceSpan - (offset % this.#pieceSpan));
    while (mapping.length < limit) {
      const next = this.#decode(piece, offset + mapping.length);
      if (!continues(mapping, next)) break;
      mapping.length += next.length;
    }
    return mapping;
  }

  async entry(offset: number): Promise<Entry> {
    const piece = await this.#pieceFor(offset);
    return piece ? this.#entryIn(piece, offset) : EMPTY_ENTRY;
  }

  /** Where the L2 table with this index is in the file, or 0 if there is none. */
  tablePosition(index: number): number {
    return entryPosition(this.l1, index * ENTRY_SIZE);
  }

  /** Call this once the edited tables are in the file, where the L1 table says. */
  forgetEdits(): void {
    const count = this.#layout.clusterSize / this.#pieceSize;
    for (const index of this.edited.keys()) {
      for (let piece = 0; piece < count; piece++) this.#pieces.delete(index * count + piece);
    }
    this.edited.clear();
  }

  async #checkTable(start: number): Promise<void> {
    const end = Math.min(start + this.#layout.tableSpan, this.size);
    for (let offset = start, piece; offset < end;) {
      if (offset % this.#pieceSpan === 0) piece = await this.#pieceFor(offset);
      const mapping = this.#decode(piece!, offset);
      const length = Math.min(mapping.length, end - offset);
      if (mapping.kind === "file") checkWithin(this.#source, mapping.position, length, "a cluster");
      offset += length;
    }
  }

  #pieceFor(offset: number): Promise<Uint8Array> | Uint8Array | undefined {
    const { tableSpan } = this.#layout;
    const index = Math.floor(offset / tableSpan);
    const at = Math.floor((offset % tableSpan) / this.#pieceSpan) * this.#pieceSize;
    const edited = this.edited.get(index);
    if (edited) return edited.subarray(at, at + this.#pieceSize);
    const table = this.tablePosition(index);
    if (table === 0) return undefined;
    return this.#pieces.get(Math.floor(offset / this.#pieceSpan), () => readBytes(this.#source, table + at, this.#pieceSize));
  }

  #entryIn(piece: Uint8Array, offset: number): Entry {
    const { clusterSize, entrySize, external } = this.#layout;
    const entry = readEntry(this.#source, this.#layout, piece, Math.floor((offset % this.#pieceSpan) / clusterSize) * entrySize);
    if (external && (entry.compressed || (entry.position !== undefined && entry.position !== alignDown(offset, clusterSize)))) {
      throw damaged(this.#source, `the cluster at byte ${offset} of its disk is not at that byte of its data file`);
    }
    return entry;
  }

  #decode(piece: Uint8Array, offset: number): Mapping {
    const { clusterSize } = this.#layout;
    const { position = 0, compressed, stored, zero } = this.#entryIn(piece, offset);
    const within = offset % clusterSize;
    if (compressed) {
      return { kind: "packed", length: clusterSize - within, unpack: async () => (await this.#unpack(compressed)).subarray(within) };
    }
    const size = subclusterSize(this.#layout);
    const first = Math.floor(within / size);
    const length = Math.min((first + Math.min(runLength(stored, first), runLength(zero, first))) * size, clusterSize) - within;
    if ((stored >>> first) & 1) return { kind: "file", position: position + within, length, overwritable: this.isOverwritable(position) };
    return { kind: (zero >>> first) & 1 ? "zero" : "parent", length };
  }

  #unpack({ offset, length }: Extent): Promise<Uint8Array> {
    const source = this.#source;
    const { zstd, clusterSize } = this.#layout;
    return this.#unpacked.get(offset, async () => {
      const packed = await readBytes(source, offset, Math.min(length, source.size - offset));
      try {
        return await (zstd ? unzstdCluster : inflateCluster)(packed, clusterSize);
      } catch (error) {
        throw damaged(source, `the compressed cluster at byte ${offset} cannot be unpacked: ${errorMessage(error)}`);
      }
    });
  }
}
