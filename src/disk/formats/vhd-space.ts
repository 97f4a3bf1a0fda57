// Which parts of a VHD or VHDX file are free. Neither format records that, so it is worked out from what the file's tables use.

import type { ConfigError } from "../../base/errors.ts";
import { MiB } from "../../base/size.ts";
import { isAllZeros } from "../buffers.ts";
import { type ByteSource, readBytes } from "../byte-source.ts";
import type { Extent } from "../disk.ts";
import { damaged } from "./mapped-disk.ts";

export interface UsedPart extends Extent {
  /** The part's name in error messages. */
  readonly what: string;
  /** The length of a whole block. The disk's last block needs less, and some programs give it only what it needs. */
  readonly wholeLength?: number;
}

/** Makes the error for damage that does not hinder reading, but that writing would make worse. */
export function notWritable(source: ByteSource, reason: string): ConfigError {
  return damaged(source, `${reason}; it cannot be written in place, so open it with ,ro or memdiff:, or convert it`);
}

/** Zeroes a range. It writes only where the file has other bytes, so that a sparse file stays sparse. */
export async function zeroRange(file: ByteSource, position: number, length: number): Promise<void> {
  for (let done = 0; done < length; done += MiB) {
    const bytes = await readBytes(file, position + done, Math.min(MiB, length - done));
    if (!isAllZeros(bytes)) await file.write(position + done, [bytes.fill(0)]);
  }
}

const byOffset = (a: Extent, b: Extent): number => a.offset - b.offset;

/** Returns the parts in order. It refuses parts that overlap, because a write to one would damage the other. */
export function sortApart(source: ByteSource, used: readonly UsedPart[]): UsedPart[] {
  const parts = used.filter(({ length }) => length > 0).sort(byOffset);
  for (const [index, { offset, length, what }] of parts.entries()) {
    const next = parts[index + 1];
    if (next && offset + length > next.offset) throw notWritable(source, `${what} overlaps ${next.what}`);
  }
  return parts;
}

export class FileSpace {
  #end: number;
  /** The free parts, in order and with neighbours joined. */
  #free: Extent[] = [];
  /** The parts that were released, but that the tables in the file may still point to. */
  #released: Extent[] = [];
  /** The lengths of the blocks that have less room than a whole one, by their positions. */
  readonly #shortBlocks = new Map<number, number>();

  /** It refuses parts that overlap or pass `end`. A gap that is shorter than `shortestGap` is left alone. */
  constructor(source: ByteSource, used: UsedPart[], end: number, shortestGap: number) {
    this.#end = end;
    const parts = sortApart(source, used);
    for (const [index, { offset, length, what, wholeLength = length }] of parts.entries()) {
      const room = (parts[index + 1]?.offset ?? end) - offset;
      if (length > room) throw notWritable(source, `${what} ends at byte ${offset + length}, and the file's data ends at ${end}`);
      if (wholeLength > room) this.#shortBlocks.set(offset, room);
      if (room - wholeLength >= shortestGap) this.#free.push({ offset: offset + wholeLength, length: room - wholeLength });
    }
  }

  get end(): number {
    return this.#end;
  }

  /** The position from which everything up to `end` is free. */
  get usedEnd(): number {
    const last = this.#free.at(-1);
    return last && last.offset + last.length === this.#end ? last.offset : this.#end;
  }

  get hasReleased(): boolean {
    return this.#released.length > 0;
  }

  /** Returns the first place that has room, which is then in use. */
  take(length: number): number | undefined {
    const index = this.#free.findIndex((gap) => gap.length >= length);
    const gap = this.#free[index];
    if (!gap) return undefined;
    gap.offset += length;
    gap.length -= length;
    if (gap.length === 0) this.#free.splice(index, 1);
    return gap.offset - length;
  }

  /** The part is free after the next `reclaim`. */
  release(offset: number, length: number): void {
    this.#released.push({ offset, length: this.#shortBlocks.get(offset) ?? length });
    this.#shortBlocks.delete(offset);
  }

  /** Call it when no table that a power cut could leave in the file points to a released part. */
  reclaim(): void {
    if (!this.hasReleased) return;
    const gaps = [...this.#free, ...this.#released].sort(byOffset);
    this.#free = [];
    this.#released = [];
    for (const gap of gaps) {
      const last = this.#free.at(-1);
      if (last && last.offset + last.length === gap.offset) last.length += gap.length;
      else this.#free.push(gap);
    }
  }

  /** `end` is at least `usedEnd`. */
  moveEnd(end: number): void {
    const offset = this.usedEnd;
    if (offset < this.#end) this.#free.pop();
    if (offset < end) this.#free.push({ offset, length: end - offset });
    this.#end = end;
  }
}
