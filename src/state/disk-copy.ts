// Takes a snapshot's copy of one level of a disk, compares the disk with such a copy, and reverts the disk to it.

import { Pacer } from "../base/pacer.ts";
import { alignDown, alignUp, GiB, KiB } from "../base/size.ts";
import { isAllZeros } from "../disk/buffers.ts";
import { type Disk, diskSize, type Extent, type HeldExtent } from "../disk/disk.ts";
import { appendExtent, dataExtents, readBase } from "../disk/extents.ts";
import { RangeSet } from "../disk/layers/range-set.ts";
import { MAX_DATA, type Packer } from "./data.ts";
import { batches, type Piece, piecesOf, sectorsRecord } from "./sectors.ts";
import type { Sectors } from "./snapshot_pb.ts";

/** Zeros are looked for, and differences are written, in units of this size. */
const GRAIN = 16 * KiB;
const MAX_WINDOWS = 1024;

/** Lists the extents that a level holds, in order and in whole sectors. It asks for one window at a time, to keep each list short. */
async function* heldExtents(level: Disk): AsyncGenerator<HeldExtent[]> {
  const size = diskSize(level);
  const window = alignUp(size / MAX_WINDOWS, GiB);
  let done = 0;
  for (let start = 0; start < size; start += window) {
    const extents: HeldExtent[] = [];
    for (const { offset, length, zero } of await level.extents(start, Math.min(window, size - start))) {
      // An image's clusters may be smaller than the disk's sectors.
      const first = Math.max(done, alignDown(offset, level.sectorSize));
      done = alignUp(offset + length, level.sectorSize);
      appendExtent(extents, first, done - first, zero && first === offset && done === offset + length);
    }
    yield extents;
  }
}

function* grainsOf(offset: number, bytes: Uint8Array): Generator<Required<Piece>> {
  for (let at = 0; at < bytes.length; at += GRAIN) {
    const grain = bytes.subarray(at, at + GRAIN);
    yield { offset: offset + at, length: grain.length, bytes: grain };
  }
}

/** Yields records of all that a level holds. A run of zeros is stored without its data, or left out if the level has no base to hide. */
export async function* copySectors(lun: number, level: Disk, pack: Packer): AsyncGenerator<Sectors> {
  const buffer = new Uint8Array(MAX_DATA);
  const pacer = new Pacer();
  for await (const extents of heldExtents(level)) {
    for (const batch of batches(extents)) {
      const kept: HeldExtent[] = [];
      let used = 0;
      const keep = ({ offset, length, bytes }: Piece): void => {
        if (bytes || level.base) appendExtent(kept, offset, length, !bytes);
        if (!bytes) return;
        buffer.copyWithin(used, bytes.byteOffset, bytes.byteOffset + length);
        used += length;
      };
      for (const { offset, length, zero } of batch) {
        const bytes = buffer.subarray(used, zero ? used : used + length);
        if (zero) keep({ offset, length });
        else await level.read(offset / level.sectorSize, [bytes]);
        for (const grain of grainsOf(offset, bytes)) keep(isAllZeros(grain.bytes) ? { ...grain, bytes: undefined } : grain);
      }
      let at = 0;
      if (kept.length > 0) yield sectorsRecord(lun, kept, pack, (_, bytes) => bytes.set(buffer.subarray(at, (at += bytes.length))));
      await pacer.pace();
    }
  }
}

/** A part of a disk that differs from the copy, with the bytes that it should hold. */
interface Difference {
  offset: number;
  bytes: Uint8Array;
  /** The bytes are all zeros. */
  zero: boolean;
}

/** Finds where a level differs from a copy. The level must have the size and the base that it had when the copy was taken. */
class Comparison {
  readonly #level: Disk;
  readonly #actual = new Uint8Array(MAX_DATA);
  readonly #expected = new Uint8Array(MAX_DATA);
  readonly #pacer = new Pacer();

  constructor(level: Disk) {
    this.#level = level;
  }

  /** Gives what must be written to make the level equal to the copy. Each piece is valid until the next. */
  async *differences(copy: AsyncIterable<Sectors>): AsyncGenerator<Difference> {
    const level = this.#level;
    const copied = new RangeSet();
    for await (const sectors of copy) {
      for (const { offset, length, bytes } of piecesOf(sectors, level)) {
        copied.add(offset, offset + length);
        if (bytes) yield* this.#compare(offset, bytes);
        else yield* this.#compareWith(undefined, await dataExtents(level, offset, length));
      }
    }
    // Wherever the copy holds nothing, the disk must read as its base does.
    for await (const extents of heldExtents(level)) {
      for (const { offset, length, zero } of extents) {
        for (let start = offset, end; start < offset + length; start = end) {
          end = Math.min(copied.nextEdge(start), offset + length);
          if (copied.has(start)) continue;
          if (!zero) yield* this.#compareWith(level.base, [{ offset: start, length: end - start }]);
          else if (level.base) yield* this.#compareWith(level.base, await dataExtents(level.base, start, end - start));
        }
      }
    }
  }

  /** Compares the extents with `base`, or with zeros if there is no base. */
  async *#compareWith(base: Disk | undefined, extents: readonly Extent[]): AsyncGenerator<Difference> {
    const { sectorSize } = this.#level;
    for (const { offset, length } of extents) {
      const end = alignUp(offset + length, sectorSize);
      for (let at = alignDown(offset, sectorSize); at < end; at += MAX_DATA) {
        const expected = this.#expected.subarray(0, end - at);
        await readBase(base, at, [expected]);
        yield* this.#compare(at, expected);
      }
    }
  }

  async *#compare(offset: number, expected: Uint8Array): AsyncGenerator<Difference> {
    const actual = this.#actual.subarray(0, expected.length);
    await this.#level.read(offset / this.#level.sectorSize, [actual]);
    const differing: HeldExtent[] = [];
    for (const { offset: at, length, bytes } of grainsOf(0, expected)) {
      if (!equalWords(bytes, actual.subarray(at, at + length)))
        appendExtent(
          differing,
          at,
          length,
          bytes.every((byte) => byte === 0),
        );
    }
    for (const { offset: at, length, zero } of differing) yield { offset: offset + at, bytes: expected.subarray(at, at + length), zero };
    await this.#pacer.pace();
  }
}

function equalWords(first: Uint8Array, second: Uint8Array): boolean {
  const [one, other] = [first, second].map(({ buffer, byteOffset, length }) => new DataView(buffer, byteOffset, length)) as [
    DataView,
    DataView,
  ];
  for (let at = 0; at < first.length; at += 4) if (one.getInt32(at, true) !== other.getInt32(at, true)) return false;
  return true;
}

export async function matchesCopy(level: Disk, copy: AsyncIterable<Sectors>): Promise<boolean> {
  for await (const _ of new Comparison(level).differences(copy)) return false;
  return true;
}

/** Writes only what differs, through `disk`, which is `level` or a cache of it. If it is cut short, a second call finishes the work. */
export async function revertToCopy(disk: Disk, level: Disk, copy: AsyncIterable<Sectors>): Promise<void> {
  for await (const { offset, bytes, zero } of new Comparison(level).differences(copy)) {
    const sector = offset / disk.sectorSize;
    await (zero && disk.discardZeroes ? disk.discard(sector, bytes.length / disk.sectorSize) : disk.write(sector, [bytes]));
  }
  await disk.flush();
}
