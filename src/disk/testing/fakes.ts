import { gather, scatter, totalLength } from "../buffers.ts";
import type { DiskHost, LayerFile } from "../byte-source.ts";
import { type Disk, diskSize } from "../disk.ts";
import { RawDisk } from "../formats/raw.ts";

/** Bytes that do not compress, and that differ from seed to seed. */
export function noise(length: number, seed = 1) {
  const words = new Int32Array(Math.ceil(length / 4));
  let state = Math.imul(seed + 1, 0x9e37_79b1) | 1;
  for (let i = 0; i < words.length; i++) {
    state ^= state << 13;
    state ^= state >>> 17;
    words[i] = state ^= state << 5;
  }
  return Buffer.from(words.buffer, 0, length);
}

/** Reads into a buffer that is filled with 0xcc, so that any byte which the disk fails to fill shows. */
export async function readDisk(disk: Disk, offset = 0, length = diskSize(disk) - offset) {
  const bytes = Buffer.alloc(length, 0xcc);
  await disk.read(offset / disk.sectorSize, [bytes.subarray(0, 100), bytes.subarray(100)]);
  return bytes;
}

/** A file in memory, which knows what a power cut would leave of it. */
export class MemoryFile implements LayerFile {
  readonly name: string;
  writable = true;
  /** Writes that end past this fail. */
  quota = Infinity;
  flushError: Error | undefined;
  /** Called before each write and each flush. */
  onStep: (() => void) | undefined;
  bytes: Buffer;
  #durable: Buffer;
  #unflushed: { offset: number; data: Buffer }[] = [];

  constructor(name = "file", content: Uint8Array = new Uint8Array(0)) {
    this.name = name;
    this.bytes = Buffer.from(content);
    this.#durable = Buffer.from(content);
  }

  get size() {
    return this.bytes.length;
  }

  read(offset: number, buffers: readonly Uint8Array[]): undefined {
    if (offset + totalLength(buffers) > this.size) throw new Error("a read went past the end");
    scatter(this.bytes.subarray(offset), buffers);
  }

  write(offset: number, buffers: readonly Uint8Array[]): undefined {
    this.onStep?.();
    const data = Buffer.alloc(totalLength(buffers));
    gather(buffers, data);
    if (offset + data.length > this.quota) throw new Error("the quota is full");
    this.bytes = overwrite(this.bytes, offset, data);
    this.#unflushed.push({ offset, data });
  }

  truncate(size: number): undefined {
    this.bytes = Buffer.concat([this.bytes], size);
    this.#durable = Buffer.from(this.bytes);
    this.#unflushed = [];
  }

  async flush() {
    this.onStep?.();
    const covered = this.#unflushed.length;
    await Promise.resolve();
    if (this.flushError) throw this.flushError;
    for (const { offset, data } of this.#unflushed.splice(0, covered)) this.#durable = overwrite(this.#durable, offset, data);
  }

  close() {}

  /** Each sector of each write that was not flushed survives if `survives` says so. */
  afterPowerCut(survives: () => boolean) {
    let bytes: Buffer = Buffer.from(this.#durable);
    for (const { offset, data } of this.#unflushed) {
      for (let at = 0, next; at < data.length; at = next) {
        next = at + 512 - ((offset + at) % 512);
        if (survives()) bytes = overwrite(bytes, offset + at, data.subarray(at, next));
      }
    }
    return new MemoryFile(this.name, bytes);
  }
}

/** Buffers that have zeros after them to grow into. */
const roomy = new WeakSet<ArrayBufferLike>();

function overwrite(bytes: Buffer, offset: number, data: Uint8Array) {
  const end = offset + data.length;
  if (end > bytes.length) {
    const fits = roomy.has(bytes.buffer) && end <= bytes.buffer.byteLength;
    const grown = Buffer.from(fits ? bytes.buffer : new ArrayBuffer(2 * end), 0, end);
    if (!fits) grown.set(bytes);
    roomy.add(grown.buffer);
    bytes = grown;
  }
  bytes.set(data, offset);
  return bytes;
}

/** Images and layers by name. */
export class MemoryHost implements DiskHost {
  readonly files = new Map<string, MemoryFile>();

  constructor(files: Record<string, Uint8Array> = {}) {
    for (const [name, content] of Object.entries(files)) this.files.set(name, new MemoryFile(name, content));
  }

  openFile = async (name: string, { writable }: { writable: boolean }) => Object.assign(this.files.get(name)!, { writable });

  openLayer(name: string, options: { writable: boolean }) {
    if (!this.files.has(name)) this.files.set(name, new MemoryFile(name));
    return this.openFile(name, options);
  }
}

/** A disk whose reads and writes wait while it is paused. */
export class SlowDisk extends RawDisk {
  readonly file: MemoryFile;
  readonly waiting: (() => void)[] = [];
  paused = false;
  bytesRead = 0;

  constructor(content: Uint8Array) {
    const file = new MemoryFile("slow", content);
    super(file);
    this.file = file;
  }

  resume() {
    this.paused = false;
    for (const proceed of this.waiting.splice(0)) proceed();
  }

  /** A read gives the data as it was at the moment of the call. */
  override async read(sector: number, buffers: readonly Uint8Array[]) {
    this.bytesRead += totalLength(buffers);
    await super.read(sector, buffers);
    await this.#turn();
  }

  override async write(sector: number, buffers: readonly Uint8Array[]) {
    await this.#turn();
    await super.write(sector, buffers);
  }

  #turn() {
    return this.paused ? new Promise<void>((resolve) => this.waiting.push(resolve)) : undefined;
  }
}
