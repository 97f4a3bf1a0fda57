// The paravisor's log, in shared memory, where it outlives a worker that hangs or dies.
//
// A header of three u32 (bytes written, bytes read, entries dropped) is followed by a ring of entries.
// An entry is a level byte, a 16-bit length, and that many bytes of UTF-8.

import type { LogLevel } from "../base/log.ts";

const LEVELS: readonly LogLevel[] = ["error", "warn", "info", "debug"];
const [WRITTEN, READ, DROPPED] = [0, 1, 2];
const HEADER_SIZE = 16;
const ENTRY_HEADER_SIZE = 3;
const MAX_TEXT_SIZE = 0xffff;

export interface PageEntry {
  readonly level: LogLevel;
  readonly text: string;
}

/** The paravisor's thread appends entries, and the VMM's thread takes them. */
export class LogPage {
  readonly buffer: SharedArrayBuffer;
  readonly #header: Uint32Array;
  readonly #ring: Uint8Array;

  /** `capacity` is a power of two, so that the counts of bytes may wrap. */
  static create(capacity = 16 * 1024): LogPage {
    return new LogPage(new SharedArrayBuffer(HEADER_SIZE + capacity));
  }

  constructor(buffer: SharedArrayBuffer) {
    this.buffer = buffer;
    this.#header = new Uint32Array(buffer, 0, HEADER_SIZE / 4);
    this.#ring = new Uint8Array(buffer, HEADER_SIZE);
  }

  /** How many entries did not fit. */
  get dropped(): number {
    return Atomics.load(this.#header, DROPPED);
  }

  /** An entry is kept whole or not at all. */
  append(level: LogLevel, text: string): boolean {
    const bytes = new TextEncoder().encode(text);
    const start = Atomics.load(this.#header, WRITTEN);
    if (bytes.length > MAX_TEXT_SIZE || this.#used() + ENTRY_HEADER_SIZE + bytes.length > this.#ring.length) {
      Atomics.add(this.#header, DROPPED, 1);
      return false;
    }
    let at = start;
    for (const part of [[LEVELS.indexOf(level), bytes.length, bytes.length >> 8], bytes]) {
      for (const byte of part) this.#ring[at++ % this.#ring.length] = byte;
    }
    Atomics.store(this.#header, WRITTEN, at);
    return true;
  }

  /** The entries since the last call. The writer may have gone wrong, so damage ends the list with an entry that says so. */
  take(): PageEntry[] {
    const start = Atomics.load(this.#header, READ);
    const used = this.#used();
    const bytes = Uint8Array.from({ length: Math.min(used, this.#ring.length) }, (_, i) => this.#ring[(start + i) % this.#ring.length]!);
    Atomics.store(this.#header, READ, start + used);
    const entries: PageEntry[] = [];
    for (let at = 0; at < bytes.length;) {
      const level = LEVELS[bytes[at]!];
      const end = at + ENTRY_HEADER_SIZE + (bytes[at + 1] ?? 0) + (bytes[at + 2] ?? 0) * 256;
      if (!level || end > bytes.length) return [...entries, { level: "error", text: "the rest of the log is damaged" }];
      entries.push({ level, text: new TextDecoder("utf-8", { ignoreBOM: true }).decode(bytes.subarray(at + ENTRY_HEADER_SIZE, end)) });
      at = end;
    }
    return entries;
  }

  #used(): number {
    return (Atomics.load(this.#header, WRITTEN) - Atomics.load(this.#header, READ)) >>> 0;
  }
}
