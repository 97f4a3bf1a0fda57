import { open } from "node:fs/promises";
import { promisify } from "node:util";
import { deflateRaw } from "node:zlib";
import type { SparseImage } from "../../src/guests/image/content.ts";

const CLUSTER_BITS = 16;
const CLUSTER = 2 ** CLUSTER_BITS;
const L2_ENTRIES = CLUSTER / 8;
const REFCOUNTS_PER_BLOCK = CLUSTER / 2;
const COPIED = 1n << 63n;
const COMPRESSED = 1n << 62n;
const SECTOR_COUNT_SHIFT = BigInt(62 - (CLUSTER_BITS - 8));
const ZEROS = Buffer.alloc(CLUSTER);
/** Enough clusters at a time to keep zlib's threads busy. */
const BATCH = 32;

/** The clusters that hold any piece, in order, each with a function that assembles it. */
function clustersOf({ pieces }: SparseImage): [index: number, assemble: () => Buffer][] {
  const parts = new Map<number, SparseImage["pieces"]>();
  for (const { offset, bytes } of pieces) {
    for (let done = 0; done < bytes.length;) {
      const index = Math.floor((offset + done) / CLUSTER);
      const within = (offset + done) % CLUSTER;
      const part = bytes.subarray(done, done + CLUSTER - within);
      if (!parts.get(index)?.push({ offset: within, bytes: part })) {
        parts.set(index, [{ offset: within, bytes: part }]);
      }
      done += part.length;
    }
  }
  const assemble = (list: SparseImage["pieces"]): Buffer => {
    const cluster = Buffer.alloc(CLUSTER);
    for (const { offset, bytes } of list) cluster.set(bytes, offset);
    return cluster;
  };
  return [...parts].sort(([a], [b]) => a - b).map(([index, list]) => [index, () => assemble(list)]);
}

/** What to store for a cluster: nothing if it is zero, and itself if deflate cannot shrink it. */
async function pack(cluster: Buffer): Promise<Buffer | undefined> {
  if (cluster.equals(ZEROS)) return undefined;
  // QEMU inflates with a window of 4 KiB.
  const packed = await promisify(deflateRaw)(cluster, { windowBits: 12 });
  return packed.length < CLUSTER ? packed : cluster;
}

function header(size: number, l1: [number, number], refcountTable: number): Buffer {
  const bytes = Buffer.alloc(104);
  bytes.write("QFI\xfb", "latin1");
  bytes.writeUInt32BE(3, 4);
  bytes.writeUInt32BE(CLUSTER_BITS, 20);
  bytes.writeBigUInt64BE(BigInt(size), 24);
  bytes.writeUInt32BE(l1[1], 36);
  bytes.writeBigUInt64BE(BigInt(l1[0]), 40);
  bytes.writeBigUInt64BE(BigInt(refcountTable), 48);
  bytes.writeUInt32BE(1, 56); // clusters in the refcount table
  bytes.writeUInt32BE(4, 96); // 16-bit refcounts
  bytes.writeUInt32BE(bytes.length, 100);
  return bytes;
}

/** Writes a version 3 qcow2 file with compressed clusters: the header, the data, then the tables. */
export async function writeQcow2(image: SparseImage, path: string): Promise<void> {
  const file = await open(path, "w");
  const refcounts = [1];
  let end = CLUSTER;
  const reserve = (length: number): number => {
    const offset = length === CLUSTER ? Math.ceil(end / CLUSTER) * CLUSTER : end;
    end = offset + length;
    for (let index = Math.floor(offset / CLUSTER); index * CLUSTER < end; index++) {
      refcounts[index] = (refcounts[index] ?? 0) + 1;
    }
    return offset;
  };
  const put = async (bytes: Buffer, offset = reserve(bytes.length)): Promise<number> => {
    for (let done = 0; done < bytes.length;) {
      done += (await file.write(bytes, done, bytes.length - done, offset + done)).bytesWritten;
    }
    return offset;
  };

  try {
    const l2Tables = new Map<number, Buffer>();
    const clusters = clustersOf(image);
    for (let first = 0; first < clusters.length; first += BATCH) {
      const batch = clusters.slice(first, first + BATCH);
      const packed = await Promise.all(batch.map(async ([index, get]) => [index, await pack(get())] as const));
      for (const [index, bytes] of packed) {
        if (!bytes) continue;
        const offset = await put(bytes);
        const extraSectors = Math.floor((offset + bytes.length - 1) / 512) - Math.floor(offset / 512);
        const flags = bytes.length === CLUSTER ? COPIED : COMPRESSED | (BigInt(extraSectors) << SECTOR_COUNT_SHIFT);
        const table = l2Tables.get(Math.floor(index / L2_ENTRIES)) ?? Buffer.alloc(CLUSTER);
        l2Tables.set(Math.floor(index / L2_ENTRIES), table);
        table.writeBigUInt64BE(flags | BigInt(offset), 8 * (index % L2_ENTRIES));
      }
    }

    const l1 = Buffer.alloc(CLUSTER);
    for (const [index, table] of l2Tables) l1.writeBigUInt64BE(COPIED | BigInt(await put(table)), 8 * index);
    const l1Offset = await put(l1);

    // The refcount blocks count themselves, so they are all placed before any is filled.
    const refcountTable = Buffer.alloc(CLUSTER);
    const tableOffset = reserve(CLUSTER);
    const blockOffsets: number[] = [];
    while (blockOffsets.length * REFCOUNTS_PER_BLOCK < refcounts.length) blockOffsets.push(reserve(CLUSTER));
    for (const [index, offset] of blockOffsets.entries()) {
      const block = Buffer.alloc(CLUSTER);
      const counts = refcounts.slice(index * REFCOUNTS_PER_BLOCK, (index + 1) * REFCOUNTS_PER_BLOCK);
      counts.forEach((count, at) => block.writeUInt16BE(count, 2 * at));
      refcountTable.writeBigUInt64BE(BigInt(await put(block, offset)), 8 * index);
    }
    await put(refcountTable, tableOffset);
    await put(header(image.size, [l1Offset, Math.ceil(image.size / CLUSTER / L2_ENTRIES)], tableOffset), 0);
  } finally {
    await file.close();
  }
}
