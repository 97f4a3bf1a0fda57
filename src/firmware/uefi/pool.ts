// The allocator behind AllocatePool. Its records are kept outside guest memory. A block in the guest's `Spares` lists counts as in use.

import { alignDown, PAGE_SIZE } from "../../base/size.ts";
import { Spares } from "./code.ts";
import type { Pages } from "./pages.ts";
import type { Saved } from "./saved.ts";
import type { PoolChunk } from "./state_pb.ts";
import { fail } from "./status.ts";

const CHUNK_SIZE = Spares.chunkSize;
const SMALLEST_BLOCK = 64;
const LARGEST_BLOCK = Spares.largestBlock;
export const MAX_POOL_CHUNKS = 8192;

type Chunk = Saved<PoolChunk>;

/** Small blocks of the same type and size share a chunk, which keeps the memory map short. A large block has a chunk of its own. */
export class Pool {
  /** The chunks, by their start address. */
  readonly chunks: Map<number, Chunk>;
  readonly #pages: Pages;
  readonly #onShared: (chunk: Chunk) => void;

  /** `onShared` is called with each new chunk of small blocks. */
  constructor(pages: Pages, chunks: readonly Chunk[], onShared: (chunk: Chunk) => void) {
    this.#onShared = onShared;
    this.#pages = pages;
    this.chunks = new Map(chunks.map((chunk) => [chunk.start, chunk]));
  }

  allocate(type: number, size: number): number {
    const blockSize = size > LARGEST_BLOCK ? size : Math.max(SMALLEST_BLOCK, 2 ** Math.ceil(Math.log2(size)));
    for (const chunk of this.chunks.values()) {
      const index = chunk.blockSize === blockSize && chunk.type === type ? chunk.used.indexOf(0) : -1;
      if (index < 0) continue;
      chunk.used[index] = 1;
      return chunk.start + index * blockSize;
    }
    if (this.chunks.size >= MAX_POOL_CHUNKS) fail("OUT_OF_RESOURCES", `the pool is limited to ${MAX_POOL_CHUNKS} chunks`);
    const shared = size <= LARGEST_BLOCK;
    const start = this.#pages.allocate(type, shared ? CHUNK_SIZE : size, { alignment: shared ? CHUNK_SIZE : PAGE_SIZE, internal: true });
    const chunk = { start, type, blockSize, used: new Uint8Array(shared ? CHUNK_SIZE / blockSize : 1).fill(1, 0, 1) };
    this.chunks.set(start, chunk);
    if (shared) this.#onShared(chunk);
    return start;
  }

  /** False if the address is not that of a block in use. */
  free(address: number): boolean {
    const chunk = this.chunks.get(address) ?? this.chunks.get(alignDown(address, CHUNK_SIZE));
    const index = chunk ? (address - chunk.start) / chunk.blockSize : -1;
    if (!chunk?.used[index]) return false;
    chunk.used[index] = 0;
    // An empty shared chunk stays, so that a loader that frees and allocates does not change the map.
    if (chunk.blockSize > LARGEST_BLOCK) {
      this.chunks.delete(chunk.start);
      this.#pages.free(chunk.start, chunk.blockSize, true);
    }
    return true;
  }
}
