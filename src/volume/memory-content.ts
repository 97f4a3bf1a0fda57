import { KiB } from "../base/size.ts";
import { VolumeError } from "./linux.ts";

const CHUNK = 64 * KiB;

/** A number of bytes that several files draw on. */
export class Quota {
  readonly size: number;
  used = 0;

  constructor(size: number) {
    this.size = size;
  }

  /** A negative count gives bytes back. */
  take(count: number): void {
    if (count > 0 && this.used + count > this.size) throw new VolumeError("ENOSPC");
    this.used += count;
  }
}

/** A sparse file's bytes. Whatever no chunk covers is zero. */
export class MemoryContent {
  size = 0;
  allocated = 0;
  /** The chunks, keyed by index. A chunk is only as long as it needs to be, so that small files stay small. */
  readonly #chunks = new Map<number, Uint8Array>();
  readonly #quota: Quota;

  constructor(quota: Quota) {
    this.#quota = quota;
  }

  read(target: Uint8Array, position: number): number {
    const count = Math.max(0, Math.min(target.length, this.size - position));
    for (let done = 0; done < count;) {
      const within = (position + done) % CHUNK;
      const length = Math.min(count - done, CHUNK - within);
      const stored = this.#chunks.get(Math.floor((position + done) / CHUNK))?.subarray(within, within + length);
      if (stored) target.set(stored, done);
      target.fill(0, done + (stored?.length ?? 0), done + length);
      done += length;
    }
    return count;
  }

  write(source: Uint8Array, position: number): number {
    let done = 0;
    try {
      while (done < source.length) {
        const within = (position + done) % CHUNK;
        const part = source.subarray(done, done + CHUNK - within);
        this.#grow(Math.floor((position + done) / CHUNK), within + part.length).set(part, within);
        done += part.length;
        this.size = Math.max(this.size, position + done);
      }
    } catch (error) {
      if (done === 0) throw error;
    }
    return done;
  }

  truncate(size: number): void {
    for (const [index, chunk] of size < this.size ? this.#chunks : []) {
      const kept = size - index * CHUNK;
      if (kept > 0) {
        chunk.fill(0, kept);
      } else {
        this.#chunks.delete(index);
        this.#account(-chunk.length);
      }
    }
    this.size = size;
  }

  /** The parts that are stored, by position. */
  *extents(): Generator<{ position: number; bytes: Uint8Array }> {
    for (const [index, chunk] of this.#chunks) {
      yield { position: index * CHUNK, bytes: chunk.subarray(0, this.size - index * CHUNK) };
    }
  }

  flush(): void {}

  close(): void {}

  #grow(index: number, needed: number): Uint8Array {
    const old = this.#chunks.get(index) ?? new Uint8Array();
    if (old.length >= needed) return old;
    const chunk = new Uint8Array(Math.min(CHUNK, 2 ** Math.ceil(Math.log2(needed))));
    this.#account(chunk.length - old.length);
    chunk.set(old);
    this.#chunks.set(index, chunk);
    return chunk;
  }

  #account(bytes: number): void {
    this.#quota.take(bytes);
    this.allocated += bytes;
  }
}
