import { alignUp } from "../../base/size.ts";
import { concatBytes, u64Number } from "../../base/wire.ts";
import { ENTRY_SIZE, EntryFlag, Header, HeaderV3, QCOW_MAGIC } from "../formats/qcow2-format.ts";
import { forEachUnit, GRAIN, type ImageSink, type ImageWriter } from "./writer.ts";

const CLUSTER_SIZE = GRAIN;
/** How much of the disk one L2 table covers. */
const TABLE_SPAN = (CLUSTER_SIZE / ENTRY_SIZE) * CLUSTER_SIZE;
/** Reference counts have 2^4 bits. */
const REFCOUNT_ORDER = 4;
const REFCOUNTS_PER_BLOCK = CLUSTER_SIZE / 2;

function setEntry(table: Uint8Array, index: number, position: number): void {
  u64Number.set(table, index * ENTRY_SIZE, position, false);
  table[index * ENTRY_SIZE] = EntryFlag.ONLY_REFERENCE;
}

/** Writes a version 3 image: the header, clusters with each L2 table after its own, the L1 table, and refcounts. */
export class Qcow2Writer implements ImageWriter {
  readonly #sink: ImageSink;
  readonly #size: number;
  readonly #l1: Uint8Array;
  readonly #l2 = new Uint8Array(CLUSTER_SIZE);
  #l2Index: number | undefined;
  #fileSize = CLUSTER_SIZE;

  constructor(sink: ImageSink, size: number) {
    this.#sink = sink;
    this.#size = size;
    this.#l1 = new Uint8Array(Math.ceil(size / TABLE_SPAN) * ENTRY_SIZE);
  }

  write(offset: number, bytes: Uint8Array): Promise<void> {
    return forEachUnit(offset, bytes, TABLE_SPAN, async (table, within, part) => {
      if (table !== this.#l2Index) await this.#finishTable();
      this.#l2Index = table;
      const position = await this.#append(part);
      for (let at = 0; at < part.length; at += CLUSTER_SIZE) {
        setEntry(this.#l2, (within + at) / CLUSTER_SIZE, position + at);
      }
    });
  }

  async finish(): Promise<void> {
    await this.#finishTable();
    const l1Offset = await this.#append(this.#l1);
    const refcounts = await this.#appendRefcounts();
    const header = Header.encode({
      magic: QCOW_MAGIC,
      version: 3,
      clusterBits: Math.log2(CLUSTER_SIZE),
      size: this.#size,
      l1Entries: this.#l1.length / ENTRY_SIZE,
      l1Offset,
      ...refcounts,
    });
    const headerLength = Header.size + HeaderV3.offsets.compression;
    await this.#sink.write(0, concatBytes([header, HeaderV3.encode({ refcountOrder: REFCOUNT_ORDER, headerLength })]));
    await this.#sink.setSize(this.#fileSize);
  }

  /** Returns where the bytes went. */
  async #append(bytes: Uint8Array): Promise<number> {
    const position = this.#fileSize;
    this.#fileSize += alignUp(bytes.length, CLUSTER_SIZE);
    await this.#sink.write(position, bytes);
    return position;
  }

  async #finishTable(): Promise<void> {
    if (this.#l2Index === undefined) return;
    setEntry(this.#l1, this.#l2Index, await this.#append(this.#l2));
    this.#l2.fill(0);
  }

  /** Appends the reference counts. Every cluster of the file has a count of 1, including the clusters that hold the counts. */
  async #appendRefcounts(): Promise<{ refcountTableOffset: number; refcountTableClusters: number }> {
    const clustersWith = (blocks: number): number =>
      this.#fileSize / CLUSTER_SIZE + blocks + Math.ceil((blocks * ENTRY_SIZE) / CLUSTER_SIZE);
    let blocks = 1;
    while (blocks * REFCOUNTS_PER_BLOCK < clustersWith(blocks)) blocks++;
    const clusters = clustersWith(blocks);
    const ones = Uint8Array.from({ length: CLUSTER_SIZE }, (_, index) => index % 2);
    const table = new Uint8Array(blocks * ENTRY_SIZE);
    for (let block = 0; block < blocks; block++) {
      const count = Math.min(clusters - block * REFCOUNTS_PER_BLOCK, REFCOUNTS_PER_BLOCK);
      u64Number.set(table, block * ENTRY_SIZE, await this.#append(ones.subarray(0, count * 2)), false);
    }
    const refcountTableClusters = Math.ceil(table.length / CLUSTER_SIZE);
    return { refcountTableOffset: await this.#append(table), refcountTableClusters };
  }
}
