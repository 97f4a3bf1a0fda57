import { BufferCursor, fillZeros, totalLength } from "../buffers.ts";
import type { Completion, Extent, HeldExtent } from "../disk.ts";
import { appendExtent } from "../extents.ts";
import { RangeSet } from "./range-set.ts";

/** Presence is kept for units of the smallest sector, whatever the disk's own sector size. */
export const UNIT = 512;
/** A chunk has as many units as an integer has bits, so one integer says which are present. */
const CHUNK_UNITS = 32;
export const CHUNK_SIZE = UNIT * CHUNK_UNITS;

/** `CHUNK_SIZE` bytes of the disk, and the slot of the layer's store that has room for them. */
export interface Chunk {
  readonly index: number;
  readonly slot: number;
  /** A bit for each unit that holds written data. */
  present: number;
}

/** The bits of chunk `index` that the bytes from `start` up to `end` cover. */
function unitMask(index: number, start: number, end: number): number {
  const low = Math.max(start / UNIT - index * CHUNK_UNITS, 0);
  const high = Math.min(end / UNIT - index * CHUNK_UNITS, CHUNK_UNITS);
  return high > low ? (-1 >>> (CHUNK_UNITS - (high - low))) << low : 0;
}

/**
 * A sparse set of sectors. Each is written, zeroed or absent, and only written ones take room. Offsets and lengths are in bytes, and cover
 * whole sectors. Every method but `flush` and `close` is synchronous.
 */
export abstract class Layer {
  protected readonly chunks = new Map<number, Chunk>();
  /** Bytes that were ever zeroed. Written data takes precedence, so a write need not remove them. */
  protected readonly zeroed = new RangeSet();

  get allocatedBytes(): number {
    return this.chunks.size * CHUNK_SIZE;
  }

  /** The indices of the chunks that take room, oldest first. */
  chunkIndices(): Iterable<number> {
    return this.chunks.keys();
  }

  /** Fills in the sectors that this layer has, and returns the extents that it lacks. */
  read(offset: number, buffers: readonly Uint8Array[]): Extent[] {
    const end = offset + totalLength(buffers);
    const cursor = new BufferCursor(buffers);
    const absent: HeldExtent[] = [];
    for (const held of this.extents(offset, end - offset)) {
      appendExtent(absent, offset, held.offset - offset);
      cursor.take(held.offset - offset);
      if (held.zero) fillZeros(cursor.take(held.length));
      else this.#forEachRun(held, (position, length) => this.load(position, cursor.take(length)));
      offset = held.offset + held.length;
    }
    appendExtent(absent, offset, end - offset);
    return absent;
  }

  /** If a write fails, no absent sector has become present. A sector that was present may hold the old or the new data. */
  write(offset: number, buffers: readonly Uint8Array[]): void {
    const length = totalLength(buffers);
    const end = offset + length;
    const chunks: Chunk[] = [];
    try {
      for (let index = Math.floor(offset / CHUNK_SIZE); index * CHUNK_SIZE < end; index++) {
        let chunk = this.chunks.get(index);
        if (!chunk) this.chunks.set(index, (chunk = { index, slot: this.allocate(), present: 0 }));
        chunks.push(chunk);
      }
      const cursor = new BufferCursor(buffers);
      this.#forEachRun({ offset, length }, (position, count) => this.store(position, cursor.take(count)));
    } catch (error) {
      for (const chunk of chunks) if (chunk.present === 0) this.changed(chunk);
      throw error;
    }
    for (const chunk of chunks) this.#setPresent(chunk, chunk.present | unitMask(chunk.index, offset, end));
  }

  /** Makes the sectors present as zeros, and frees their room. */
  zero(offset: number, length: number): void {
    if (length === 0) return;
    if (!this.zeroed.covers(offset, offset + length)) this.addZeros(offset, offset + length);
    this.forget(offset, length);
  }

  /** Drops written data. The sectors become absent, unless they were ever zeroed. */
  forget(offset: number, length: number): void {
    for (const chunk of this.#chunksIn(offset, offset + length)) {
      this.#setPresent(chunk, chunk.present & ~unitMask(chunk.index, offset, offset + length));
    }
  }

  /** The sectors of a range that this layer has, in order. */
  extents(offset: number, length: number): HeldExtent[] {
    const end = offset + length;
    const extents: HeldExtent[] = [];
    let at = offset;
    const addZerosUpTo = (limit: number): void => {
      while (at < limit) {
        const edge = Math.min(this.zeroed.nextEdge(at), limit);
        if (this.zeroed.has(at)) appendExtent(extents, at, edge - at, true);
        at = edge;
      }
    };
    for (const { index, present } of this.#chunksIn(offset, end)) {
      for (let bits = present & unitMask(index, offset, end); bits !== 0;) {
        const lowest = bits & -bits;
        // Adding the lowest bit carries through its run of ones, and sets the bit after it.
        const carried = (bits + lowest) | 0;
        const first = 31 - Math.clz32(lowest);
        const last = carried === 0 ? CHUNK_UNITS : 31 - Math.clz32(carried & -carried);
        addZerosUpTo(index * CHUNK_SIZE + first * UNIT);
        appendExtent(extents, at, (last - first) * UNIT);
        at += (last - first) * UNIT;
        bits &= carried;
      }
    }
    addZerosUpTo(end);
    return extents;
  }

  /** Whether the sectors outlive the machine, once they are flushed. */
  abstract readonly persistent: boolean;
  abstract flush(): Completion;
  abstract close(): Completion;

  /** Returns a free slot. Slot `n` starts at position `n * CHUNK_SIZE` of the store. */
  protected abstract allocate(): number;
  protected abstract load(position: number, buffers: readonly Uint8Array[]): void;
  protected abstract store(position: number, buffers: readonly Uint8Array[]): void;
  /** Called when a chunk's `present` bits have changed. If the chunk is now empty, the store must remove it. */
  protected abstract changed(chunk: Chunk): void;

  protected addZeros(start: number, end: number): void {
    this.zeroed.add(start, end);
  }

  #setPresent(chunk: Chunk, present: number): void {
    if (present === chunk.present) return;
    chunk.present = present;
    this.changed(chunk);
  }

  #chunksIn(start: number, end: number): Chunk[] {
    const first = Math.floor(start / CHUNK_SIZE);
    const limit = Math.ceil(end / CHUNK_SIZE);
    const found: Chunk[] = [];
    // Go through the chunks that exist, if they are few. Making a file system discards the whole disk, which may be vast and nearly empty.
    if (limit - first > this.chunks.size * 4) {
      for (const chunk of this.chunks.values()) if (chunk.index >= first && chunk.index < limit) found.push(chunk);
      return found.sort((a, b) => a.index - b.index);
    }
    for (let index = first; index < limit; index++) {
      const chunk = this.chunks.get(index);
      if (chunk) found.push(chunk);
    }
    return found;
  }

  /** Visits the parts of the store that hold an extent, with neighbouring slots joined. */
  #forEachRun({ offset, length }: Extent, visit: (position: number, length: number) => void): void {
    const end = offset + length;
    while (offset < end) {
      const first = Math.floor(offset / CHUNK_SIZE);
      const { slot } = this.chunks.get(first)!;
      let next = first + 1;
      while (next * CHUNK_SIZE < end && this.chunks.get(next)!.slot === slot + next - first) next++;
      const stop = Math.min(end, next * CHUNK_SIZE);
      visit(slot * CHUNK_SIZE + (offset % CHUNK_SIZE), stop - offset);
      offset = stop;
    }
  }
}
