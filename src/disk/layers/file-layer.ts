import { ConfigError, errorMessage } from "../../base/errors.ts";
import { logger } from "../../base/log.ts";
import { formatSize, GiB } from "../../base/size.ts";
import { concatBytes } from "../../base/wire.ts";
import { isAllZeros } from "../buffers.ts";
import type { LayerFile } from "../byte-source.ts";
import { crc32c } from "../crc32c.ts";
import {
  decodeHeader,
  encodeEntry,
  encodeHeader,
  Entry,
  entryPosition,
  type Header,
  HEADER_SLOTS,
  isTableSlot,
  LAYER_SIGNATURE,
  RANGES_PER_LIST,
  TABLE_ENTRIES,
  ZERO_LIST_KEY,
  ZeroRange,
} from "./layer-format.ts";
import { type Chunk, CHUNK_SIZE, Layer } from "./layer.ts";

const log = logger("disk");

/** A layer's size is limited because its index is a `Map`, which has room for 2^24 entries. */
const MAX_LAYER_BYTES = 250 * GiB;
/**
 * Entries that nobody flushes, such as a cache's, are committed after this long. Data that is overwritten in place needs no commit. It is
 * left for the host to write back, because a flush in a browser holds up every device.
 */
const COMMIT_DELAY_MS = 2000;
/**
 * A guest's own writes are committed as soon as it has paused for this long. Linux's `sync` sends no flush to a disk without a file system,
 * and the user may close the tab right after it.
 */
const QUIET_MS = 10;

export type LayerSettings = Omit<Header, "generation" | "fileSize">;

interface ZeroList {
  readonly slot: number;
  count: number;
  checksum: number;
}

/**
 * A layer that survives a crash. Data goes to the file at once, and the entries that point to it only after it
 * has been flushed. A slot is used for something else only after its entry has been cleared and flushed.
 */
export class FileLayer extends Layer {
  readonly persistent = true;
  readonly file: LayerFile;
  #header: Header;
  #headerChanged = false;
  #newGeneration = false;
  readonly #changedChunks = new Set<Chunk>();
  readonly #changedLists = new Set<ZeroList>();
  /** The list that new ranges are added to. */
  #zeroList: ZeroList | undefined;
  /** The free slots in falling order, so that the lowest is taken first and a large write gets neighbouring slots. */
  readonly #freeSlots: number[] = [];
  #slotCount = HEADER_SLOTS;
  #unflushedData = false;
  /** Counts the writes to the file's data. */
  #stores = 0;
  #lastCommit: Promise<void> = Promise.resolve();
  #nextCommit: Promise<void> | undefined;
  #timer: ReturnType<typeof setInterval> | undefined;
  /** Hosts drop the data of a failed flush and report it only once, so no later flush may claim success. */
  #failure: Error | undefined;

  /** An empty file becomes a layer with the settings `initial`. Any other keeps its own. */
  static async open(file: LayerFile, initial: LayerSettings): Promise<FileLayer> {
    if (file.size === 0) {
      const header = { ...initial, id: crypto.randomUUID(), generation: crypto.randomUUID(), fileSize: 0 };
      if (file.writable) await createLayer(file, header);
      return new FileLayer(file, header);
    }
    const layer = new FileLayer(file, readHeader(file));
    layer.#readTables();
    // Only now is it sure that the file is a layer, and not something else of the user's.
    file.makePrivate?.();
    return layer;
  }

  private constructor(file: LayerFile, header: Header) {
    super();
    this.file = file;
    this.#header = header;
  }

  get header(): Readonly<Header> {
    return this.#header;
  }

  /** Returns an ID for the present content. The next change starts a new generation, with a new ID. */
  sealGeneration(): string {
    this.#newGeneration = false;
    return this.#header.generation;
  }

  /** Changes the layer's settings. They reach the file with the next flush. */
  configure(settings: Partial<LayerSettings>): void {
    this.#header = { ...this.#header, ...settings };
    this.#headerChanged = true;
  }

  override write(offset: number, buffers: readonly Uint8Array[]): void {
    this.#beginChange();
    super.write(offset, buffers);
  }

  override forget(offset: number, length: number): void {
    // A cache must be able to drop stale sectors even when its file has failed, and nothing depends on its generation.
    if (this.#header.kind !== "cache") this.#beginChange();
    super.forget(offset, length);
  }

  flush(): Promise<void> {
    clearInterval(this.#timer);
    this.#timer = undefined;
    // Join the commit that is waiting, if there is one. A commit that has already started may have missed the caller's writes.
    this.#nextCommit ??= this.#lastCommit.then(async () => {
      this.#nextCommit = undefined;
      try {
        if (!this.#failure) await this.#commit();
        this.file.checkKept?.();
      } catch (error) {
        this.#failure = new Error(`the layer ${this.file.name} may have lost writes: ${errorMessage(error)}`);
      }
      if (this.#failure) throw this.#failure;
    });
    this.#lastCommit = this.#nextCommit.catch(() => undefined);
    return this.#nextCommit;
  }

  async close(): Promise<void> {
    try {
      await this.flush();
    } finally {
      clearInterval(this.#timer);
      await this.file.close();
    }
  }

  protected allocate(): number {
    const free = this.#freeSlots.pop();
    if (free !== undefined) return free;
    if (this.#slotCount * CHUNK_SIZE >= MAX_LAYER_BYTES) {
      throw new Error(`the layer ${this.file.name} is full: the limit is ${formatSize(MAX_LAYER_BYTES)}`);
    }
    if (isTableSlot(this.#slotCount)) {
      // A table takes its room now, so that a commit needs none when the host's disk is full.
      this.store(this.#slotCount * CHUNK_SIZE, [new Uint8Array(CHUNK_SIZE)]);
      this.#slotCount++;
    }
    return this.#slotCount++;
  }

  protected load(position: number, buffers: readonly Uint8Array[]): void {
    this.file.read(position, buffers);
  }

  protected store(position: number, buffers: readonly Uint8Array[]): void {
    this.#unflushedData = true;
    this.#stores++;
    this.file.write(position, buffers);
  }

  protected changed(chunk: Chunk): void {
    this.#changedChunks.add(chunk);
    this.#commitSoon();
  }

  protected override addZeros(start: number, end: number): void {
    this.#beginChange();
    if (!this.#zeroList || this.#zeroList.count === RANGES_PER_LIST) {
      this.#zeroList = { slot: this.allocate(), count: 0, checksum: 0 };
    }
    const list = this.#zeroList;
    const range = ZeroRange.encode({ start, end });
    this.store(list.slot * CHUNK_SIZE + list.count * ZeroRange.size, [range]);
    list.count++;
    list.checksum = crc32c(range, list.checksum);
    this.#changedLists.add(list);
    this.#commitSoon();
    super.addZeros(start, end);
  }

  #beginChange(): void {
    if (this.#failure) throw this.#failure;
    if (!this.#newGeneration) {
      // Sectors are overwritten in place, so whatever is stacked on this layer must learn of it first.
      this.#header = { ...this.#header, generation: crypto.randomUUID() };
      this.file.write(0, [encodeHeader(this.#header)]);
      this.#newGeneration = this.#headerChanged = true;
      this.#commitSoon();
    }
  }

  #commitSoon(): void {
    if (this.#timer) return;
    const step = this.#header.kind === "cache" ? COMMIT_DELAY_MS : QUIET_MS;
    let [waited, seen] = [0, -1];
    this.#timer = setInterval(() => {
      waited += step;
      if (seen === this.#stores || waited >= COMMIT_DELAY_MS) this.flush().catch((error: unknown) => log.error(errorMessage(error)));
      seen = this.#stores;
    }, step);
  }

  async #commit(): Promise<void> {
    if (!this.file.writable) return;
    // Everything is noted before the first wait: a write that comes later belongs to the next commit.
    const chunks = [...this.#changedChunks];
    const chunkEntries = new Map(chunks.map(({ slot, index, present }) => [slot, encodeEntry(index + 1, present)]));
    const listEntries = new Map(
      Array.from(this.#changedLists, ({ slot, count, checksum }) => [slot, encodeEntry(ZERO_LIST_KEY, count, checksum)]),
    );
    const fileSize = this.file.size;
    const header = this.#headerChanged || fileSize > this.#header.fileSize;
    const data = this.#unflushedData;
    this.#changedChunks.clear();
    this.#changedLists.clear();
    this.#unflushedData = this.#headerChanged = false;

    if (data) await this.file.flush();
    // Zeroed ranges are stored before the data that they replace is removed, or a crash could let the base show through.
    if (this.#writeEntries(listEntries)) await this.file.flush();
    const wroteEntries = this.#writeEntries(chunkEntries);
    if (!header) {
      if (wroteEntries) await this.file.flush();
    } else {
      this.#header = { ...this.#header, fileSize };
      await writeHeaders(this.file, this.#header);
    }
    this.#freeEmpty(chunks);
  }

  /** Writes table entries, and returns whether there were any. */
  #writeEntries(entries: ReadonlyMap<number, Uint8Array>): boolean {
    const slots = [...entries.keys()].sort((a, b) => a - b);
    for (let first = 0, next = 1; first < slots.length; first = next++) {
      while (slots[next] === slots[next - 1]! + 1) next++;
      const run = slots.slice(first, next).map((slot) => entries.get(slot)!);
      this.file.write(entryPosition(slots[first]!), [concatBytes(run)]);
    }
    return slots.length > 0;
  }

  #freeEmpty(committed: readonly Chunk[]): void {
    const empty = committed.filter((chunk) => chunk.present === 0 && !this.#changedChunks.has(chunk));
    for (const { index, slot } of empty.sort((a, b) => b.slot - a.slot)) {
      this.chunks.delete(index);
      this.#freeSlots.push(slot);
    }
  }

  #readTables(): void {
    const { file } = this;
    const table = new Uint8Array(CHUNK_SIZE);
    const slotsInFile = Math.ceil(file.size / CHUNK_SIZE);
    // A table that a crash cut short has no entries yet.
    for (let first = HEADER_SLOTS + 1; first * CHUNK_SIZE <= file.size; first += TABLE_ENTRIES + 1) {
      file.read((first - 1) * CHUNK_SIZE, [table]);
      this.#slotCount = Math.min(first + TABLE_ENTRIES, slotsInFile);
      for (let index = 0; index < TABLE_ENTRIES; index++) {
        const entry = table.subarray(index * Entry.size, (index + 1) * Entry.size);
        if (!isAllZeros(entry)) this.#readEntry(first + index, entry);
        else if (first + index < slotsInFile) this.#freeSlots.push(first + index);
      }
    }
    this.#freeSlots.reverse();
  }

  #readEntry(slot: number, entry: Uint8Array): void {
    const { key, value, checksum } = Entry.read(entry);
    const isList = key === ZERO_LIST_KEY;
    const used = isList ? value * ZeroRange.size : ((32 - Math.clz32(value)) * CHUNK_SIZE) / 32;
    if (used > CHUNK_SIZE || slot * CHUNK_SIZE + used > this.file.size) {
      throw damaged(this.file, `slot ${slot} lies past its end`);
    }
    const ranges = new Uint8Array(isList ? used : 0);
    if (isList) this.file.read(slot * CHUNK_SIZE, [ranges]);
    const listChecksum = crc32c(ranges);
    if (checksum !== crc32c(entry.subarray(0, Entry.offsets.checksum), listChecksum) || this.chunks.has(key - 1)) {
      throw damaged(this.file, `the entry of slot ${slot} is wrong`);
    }
    if (!isList) return void this.chunks.set(key - 1, { index: key - 1, slot, present: value | 0 });
    for (let at = 0; at < ranges.length; at += ZeroRange.size) {
      const { start, end } = ZeroRange.read(ranges, at);
      this.zeroed.add(start, end);
    }
    if (value < RANGES_PER_LIST) this.#zeroList = { slot, count: value, checksum: listChecksum };
  }
}

function damaged(file: LayerFile, reason: string): ConfigError {
  return new ConfigError(`the layer ${file.name} is damaged: ${reason}`);
}

async function createLayer(file: LayerFile, header: Header): Promise<void> {
  const bytes = encodeHeader(header);
  try {
    file.write(0, [concatBytes([bytes, bytes])]);
    await file.flush();
  } catch (error) {
    file.truncate(0);
    throw new ConfigError(`cannot create the layer: ${errorMessage(error)}`, { cause: error });
  }
}

/** Writes the two copies of the header in turn, so that one is always valid. */
async function writeHeaders(file: LayerFile, header: Header): Promise<void> {
  const bytes = encodeHeader(header);
  for (let slot = 0; slot < HEADER_SLOTS; slot++) {
    file.write(slot * CHUNK_SIZE, [bytes]);
    await file.flush();
  }
}

function readHeader(file: LayerFile): Header {
  const slots = new Uint8Array(HEADER_SLOTS * CHUNK_SIZE);
  file.read(0, [slots.subarray(0, file.size)]);
  const header = decodeHeader(slots, file.name) ?? decodeHeader(slots.subarray(CHUNK_SIZE), file.name);
  if (!header) {
    const signed = new TextDecoder().decode(slots.subarray(0, LAYER_SIGNATURE.length)) === LAYER_SIGNATURE;
    throw signed ? damaged(file, "its header is wrong") : new ConfigError(`${file.name} exists, and is not a layer`);
  }
  if (file.size < Math.max(header.fileSize, slots.length)) throw damaged(file, `it is cut short at ${file.size} bytes`);
  return header;
}
