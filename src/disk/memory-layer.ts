import { fillZeros, sliceBuffers, totalLength } from "./buffers.ts";
import { RangeSet } from "./range-set.ts";

/** Presence is kept for units of the smallest sector, whatever the disk's own sector size. */
const UNIT = 512;
/** As many as one integer has bits for. */
const CHUNK_UNITS = 32;
const CHUNK_SIZE = UNIT * CHUNK_UNITS;

interface Chunk {
  readonly bytes: Uint8Array;
  /** A bit for each unit that holds written data. */
  present: number;
}

/** Part of a disk, in bytes. */
export interface Extent {
  offset: number;
  length: number;
}

/** The bits of chunk `index` that the units from `first` up to `end` cover. */
function unitMask(index: number, first: number, end: number): number {
  const low = Math.max(first - index * CHUNK_UNITS, 0);
  const high = Math.min(end - index * CHUNK_UNITS, CHUNK_UNITS);
  return high > low ? (-1 >>> (CHUNK_UNITS - (high - low))) << low : 0;
}

function append(extents: Extent[], offset: number, length: number): void {
  const last = extents.at(-1);
  if (last && last.offset + last.length === offset) last.length += length;
  else extents.push({ offset, length });
}

/**
 * Sparse sectors in memory. Each is written, zeroed or absent; only written ones take room.
 * Offsets and lengths are in bytes, and cover whole sectors.
 */
export class MemoryLayer {
  readonly #chunks = new Map<number, Chunk>();
  /** Units that were ever zeroed. Written data takes precedence, so a write need not remove them. */
  readonly #zeroed = new RangeSet();

  get allocatedBytes(): number {
    return this.#chunks.size * CHUNK_SIZE;
  }

  /** Fills in the sectors that this layer has, and returns the extents that it lacks. */
  read(offset: number, buffers: readonly Uint8Array[]): Extent[] {
    const end = (offset + totalLength(buffers)) / UNIT;
    const absent: Extent[] = [];
    for (let unit = offset / UNIT; unit < end; ) {
      const written = this.#isWritten(unit);
      const limit = written ? end : Math.min(end, this.#zeroed.nextEdge(unit));
      const next = this.#endOfRun(unit, limit, written);
      const start = unit * UNIT;
      const length = (next - unit) * UNIT;
      if (written) this.#copyOut(start, sliceBuffers(buffers, start - offset, length));
      else if (this.#zeroed.has(unit)) fillZeros(sliceBuffers(buffers, start - offset, length));
      else append(absent, start, length);
      unit = next;
    }
    return absent;
  }

  write(offset: number, buffers: readonly Uint8Array[]): void {
    const first = offset / UNIT;
    const end = first + totalLength(buffers) / UNIT;
    for (const buffer of buffers) {
      for (let at = 0; at < buffer.length; ) {
        const index = Math.floor(offset / CHUNK_SIZE);
        const within = offset - index * CHUNK_SIZE;
        const length = Math.min(buffer.length - at, CHUNK_SIZE - within);
        let chunk = this.#chunks.get(index);
        if (!chunk) this.#chunks.set(index, (chunk = { bytes: new Uint8Array(CHUNK_SIZE), present: 0 }));
        chunk.bytes.set(length === buffer.length ? buffer : buffer.subarray(at, at + length), within);
        chunk.present |= unitMask(index, first, end);
        at += length;
        offset += length;
      }
    }
  }

  /** Makes the sectors present as zeros, and frees their memory. */
  zero(offset: number, length: number): void {
    const first = offset / UNIT;
    const end = first + length / UNIT;
    this.#zeroed.add(first, end);
    const forget = (index: number): void => {
      const chunk = this.#chunks.get(index);
      if (chunk && (chunk.present &= ~unitMask(index, first, end)) === 0) this.#chunks.delete(index);
    };
    // Making a file system discards the whole disk, which may be vast and nearly empty.
    if (length > this.allocatedBytes) for (const index of this.#chunks.keys()) forget(index);
    else for (let index = Math.floor(first / CHUNK_UNITS); index * CHUNK_UNITS < end; index++) forget(index);
  }

  free(): void {
    this.#chunks.clear();
  }

  #isWritten(unit: number): boolean {
    const present = this.#chunks.get(Math.floor(unit / CHUNK_UNITS))?.present ?? 0;
    return ((present >>> unit % CHUNK_UNITS) & 1) === 1;
  }

  /** The first unit from `unit` on that is not as `written` says, or `limit`. */
  #endOfRun(unit: number, limit: number, written: boolean): number {
    for (let index = Math.floor(unit / CHUNK_UNITS); index * CHUNK_UNITS < limit; index++) {
      const present = this.#chunks.get(index)?.present ?? 0;
      const others = (written ? ~present : present) & unitMask(index, unit, limit);
      if (others !== 0) return index * CHUNK_UNITS + 31 - Math.clz32(others & -others);
    }
    return limit;
  }

  #copyOut(offset: number, buffers: readonly Uint8Array[]): void {
    for (const buffer of buffers) {
      for (let at = 0; at < buffer.length; ) {
        const index = Math.floor(offset / CHUNK_SIZE);
        const within = offset - index * CHUNK_SIZE;
        const bytes = this.#chunks.get(index)!.bytes.subarray(within, within + buffer.length - at);
        buffer.set(bytes, at);
        at += bytes.length;
        offset += bytes.length;
      }
    }
  }
}
