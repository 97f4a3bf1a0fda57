import { ConfigError, errorMessage } from "../../base/errors.ts";
import type { Guid } from "../../base/guid.ts";
import type { InspectNode } from "../../base/inspect.ts";
import { formatSize, KiB, MiB } from "../../base/size.ts";
import { BufferCursor, fillZeros, scatter, totalLength } from "../buffers.ts";
import { type ByteSource, readBytes } from "../byte-source.ts";
import { forAll } from "../completion.ts";
import { type Completion, type Disk, type DiskFormat, type DiskLevel, diskSize, type HeldExtent, type SectorSize } from "../disk.ts";
import { appendExtent, readBase } from "../extents.ts";
import { identifyFile } from "../identify-file.ts";
import type { Identity } from "../identity.ts";
import { LoadCache } from "../load-cache.ts";
import { Turns } from "./turns.ts";

/** Where the `length` bytes from some offset of the disk are. */
export type Mapping = { length: number } & (
  | { readonly kind: "zero" | "parent" }
  /** With `overwritable`, a write may go straight to `position`, and the image's writer does not hear of it. */
  | { readonly kind: "file"; readonly position: number; readonly overwritable?: boolean }
  | { readonly kind: "packed"; readonly unpack: () => Promise<Uint8Array> }
);

type FileMapping = Extract<Mapping, { kind: "file" }>;

/** What an image stores about its parent. */
export interface ParentLink {
  /** The parent's paths as the image stores them, best first. */
  readonly paths: readonly string[];
  /** The parent has one of these as its `linkId`. */
  readonly ids?: readonly Guid[];
  /** The parent has this format. If it is raw, its format must not be told from its content. */
  readonly format?: DiskFormat;
}

/** The disk as a guest would see it now, which a writer needs in order to fill the rest of a new block. */
export interface PresentDisk {
  /** The parent's size in bytes, or 0 if there is no parent. */
  readonly parentSize: number;
  /** Reads through the image's `locate` and from its parent. Bytes past the end of the disk are zeros. */
  read(offset: number, buffers: readonly Uint8Array[]): Promise<void>;
  /** Reads what would show if the image held nothing there. */
  readParent(offset: number, buffers: readonly Uint8Array[]): Completion;
}

/**
 * Changes an image in place. Offsets and lengths are in bytes, and are whole sectors within the disk.
 *
 * No two calls overlap. Only `flush` may overlap a read or an overwrite, so `locate` must stay right while it runs. Neither `flush`
 * nor `close` is called unless something was written, discarded or resized before.
 */
export interface MappedWriter {
  /** Whether discarded bytes read as zeros, however little of a block they are. */
  readonly discardZeroes: boolean;
  write(offset: number, buffers: readonly Uint8Array[], present: PresentDisk): Promise<void>;
  discard(offset: number, length: number, present: PresentDisk): Promise<void>;
  /** Changes the image's `size`. New bytes are zeros, whatever a parent holds there. A `flush` follows. */
  resize(size: number, present: PresentDisk): Promise<void>;
  /** Stores the tables and flushes the files. It must flush them even if no table has changed. */
  flush(): Promise<void>;
  /** Follows a `flush` that succeeded. The caller closes the files. */
  close?(): Promise<void>;
}

/** What a format's reader returns for an image file. */
export interface MappedImage {
  readonly format: DiskFormat;
  readonly variant: string;
  /** The disk's size in bytes. It changes when the writer resizes the disk. */
  readonly size: number;
  /** The sector size, if the format stores one. */
  readonly sectorSize?: SectorSize;
  /** The ID by which a child refers to this image. */
  readonly linkId?: Guid;
  readonly diskId?: Guid;
  readonly parent?: ParentLink;
  /** Where "file" mappings point, if that is not the image's own file. */
  readonly data?: ByteSource;
  /** Present if the file is writable. */
  readonly writer?: MappedWriter;
  /** The mapping may run past `offset + length`, or stop before it. */
  locate(offset: number, length: number): Promise<Mapping>;
}

export function damaged(source: ByteSource, reason: string): ConfigError {
  return new ConfigError(`the disk image ${source.name} is damaged: ${reason}`);
}

export function unsupported(source: ByteSource, what: string): ConfigError {
  return new ConfigError(`the disk image ${source.name} ${what}, which is not supported`);
}

export function checkWithin(source: ByteSource, position: number, length: number, what: string): void {
  if (position + length <= source.size) return;
  throw damaged(source, `it is cut short: ${what} ends at byte ${position + length}, and the file has ${source.size}`);
}

/** A read-only disk is padded to a whole sector, but a write to that padding would have nowhere to go. */
export function checkWholeSectors(source: ByteSource, size: number, sectorSize: SectorSize): void {
  if (size % sectorSize === 0) return;
  throw new ConfigError(
    `the disk image ${source.name} has ${size} bytes, which is not whole ${sectorSize}-byte sectors: ` +
      "pad it, or open it with ,ro or memdiff:",
  );
}

export async function readPart(source: ByteSource, position: number, length: number, what: string): Promise<Uint8Array> {
  checkWithin(source, position, length, what);
  return readBytes(source, position, length);
}

/** How many bytes of its tables are checked when an image is opened. The rest are checked as they are used. */
export function checkBudget(source: ByteSource): number {
  return source.remote ? 64 * KiB : 4 * MiB;
}

/** A cache of pieces of an image's tables. */
export function tableCache(pieceSize: number): LoadCache<Uint8Array> {
  return new LoadCache((16 * MiB) / pieceSize);
}

/** How many bits from `first` on, up to `limit`, are the same as that one. */
export function bitRun(first: number, limit: number, bit: (index: number) => boolean): number {
  let next = first + 1;
  while (next < limit && bit(next) === bit(first)) next++;
  return next - first;
}

/** An image whose tables say where each part of the disk is. It can be written if its format's reader gave it a writer. */
export class MappedDisk implements Disk {
  readonly sectorSize: SectorSize;
  readonly readOnly: boolean;
  readonly needsFlush: boolean;
  readonly discardZeroes: boolean;
  readonly base: Disk | undefined;
  readonly #source: ByteSource;
  readonly #image: MappedImage;
  readonly #turns = new Turns();
  readonly #present: PresentDisk;
  #changed = false;
  /** A failed flush may have stored only some of the tables, so all later changes fail with the same error. */
  #flushFailure: Error | undefined;

  constructor(source: ByteSource, image: MappedImage, sectorSize: SectorSize, parent?: Disk) {
    const { size, writer } = image;
    if (size === 0) throw new ConfigError(`the disk image ${source.name} is empty`);
    if (!Number.isSafeInteger(size)) throw unsupported(source, `is larger than ${formatSize(2 ** 53)}`);
    if (writer) checkWholeSectors(source, size, sectorSize);
    this.sectorSize = sectorSize;
    this.readOnly = !writer;
    this.needsFlush = !this.readOnly;
    this.discardZeroes = writer?.discardZeroes ?? false;
    this.base = parent;
    this.#source = source;
    this.#image = image;
    this.#present = {
      parentSize: parent ? diskSize(parent) : 0,
      read: (offset, buffers) => this.#read(offset, buffers),
      readParent: (offset, buffers) => readBase(parent, offset, buffers),
    };
  }

  get sectorCount(): number {
    return Math.ceil(this.#image.size / this.sectorSize);
  }

  get linkId(): Guid | undefined {
    return this.#image.linkId;
  }

  get diskId(): Guid | undefined {
    return this.#image.diskId;
  }

  get level(): DiskLevel {
    const { format, variant } = this.#image;
    const { name, size, remote } = this.#source;
    return { format, variant, name, storedBytes: size, remote };
  }

  read(sector: number, buffers: readonly Uint8Array[]): Promise<void> {
    return this.#use(() => this.#read(sector * this.sectorSize, buffers));
  }

  async write(sector: number, buffers: readonly Uint8Array[]): Promise<void> {
    const offset = sector * this.sectorSize;
    if (await this.#use(() => this.#overwrite(offset, buffers))) return;
    await this.#change((writer) => writer.write(offset, buffers, this.#present));
  }

  discard(sector: number, count: number): Promise<void> {
    return this.#change((writer) => writer.discard(sector * this.sectorSize, count * this.sectorSize, this.#present));
  }

  async resize(sectorCount: number): Promise<void> {
    await this.#change((writer) => writer.resize(sectorCount * this.sectorSize, this.#present));
    await this.flush();
  }

  flush(): Promise<void> {
    return this.#turns.flush(async () => {
      try {
        if (this.#changed && !this.#flushFailure) await this.#image.writer?.flush();
      } catch (error) {
        this.#flushFailure = new Error(`${this.#source.name} may have lost writes: ${errorMessage(error)}`, { cause: error });
      }
      if (this.#flushFailure) throw this.#flushFailure;
    });
  }

  async extents(offset: number, length: number): Promise<HeldExtent[]> {
    const extents: HeldExtent[] = [];
    for (const mapping of await this.#use(() => this.#map(offset, length))) {
      if (mapping.kind !== "parent") appendExtent(extents, offset, mapping.length, mapping.kind === "zero");
      offset += mapping.length;
    }
    return extents;
  }

  async identity(): Promise<Identity> {
    await this.flush();
    const own = await Promise.all(this.#sources().map(identifyFile));
    return [...own, ...((await this.base?.identity()) ?? [])];
  }

  async close(): Promise<void> {
    try {
      await this.flush();
      if (this.#changed) await this.#image.writer?.close?.();
    } finally {
      this.#changed = false;
      await forAll([...this.#sources(), this.base], (part) => part?.close());
    }
  }

  inspect(): InspectNode {
    return { ...this.level, error: this.#flushFailure?.message, base: this.base };
  }

  #sources(): ByteSource[] {
    return this.#image.data ? [this.#source, this.#image.data] : [this.#source];
  }

  #use<Result>(action: () => Promise<Result>): Promise<Result> {
    return this.readOnly ? action() : this.#turns.use(action);
  }

  #change(action: (writer: MappedWriter) => Promise<void>): Promise<void> {
    return this.#turns.change(() => {
      const { writer } = this.#image;
      if (!writer) throw new Error(`${this.#source.name} is read-only`);
      if (this.#flushFailure) throw this.#flushFailure;
      this.#changed = true;
      return action(writer);
    });
  }

  async #read(offset: number, buffers: readonly Uint8Array[]): Promise<void> {
    const cursor = new BufferCursor(buffers);
    await forAll(await this.#map(offset, totalLength(buffers)), (mapping) => {
      offset += mapping.length;
      return this.#readMapping(mapping, offset - mapping.length, cursor.take(mapping.length));
    });
  }

  /** Writes the data only if no table has to change for it, and returns whether it did. */
  async #overwrite(offset: number, buffers: readonly Uint8Array[]): Promise<boolean> {
    const mappings = await this.#map(offset, totalLength(buffers));
    if (!mappings.every((mapping): mapping is FileMapping => mapping.kind === "file" && mapping.overwritable === true)) return false;
    this.#changed = true;
    const file = this.#image.data ?? this.#source;
    const cursor = new BufferCursor(buffers);
    await forAll(mappings, ({ position, length }) => file.write(position, cursor.take(length)));
    return true;
  }

  /** Mappings that cover the range exactly, with neighbours joined. */
  async #map(offset: number, length: number): Promise<Mapping[]> {
    const mappings: Mapping[] = [];
    const end = offset + length;
    const stored = Math.min(end, this.#image.size);
    while (offset < stored) {
      const mapping = await this.#image.locate(offset, stored - offset);
      mapping.length = Math.min(mapping.length, stored - offset);
      offset += mapping.length;
      const last = mappings.at(-1);
      if (last && continues(last, mapping)) last.length += mapping.length;
      else mappings.push(mapping);
    }
    if (offset < end) mappings.push({ kind: "zero", length: end - offset });
    return mappings;
  }

  #readMapping(mapping: Mapping, offset: number, buffers: readonly Uint8Array[]): Completion {
    switch (mapping.kind) {
      case "zero":
        return fillZeros(buffers);
      case "parent":
        return readBase(this.base, offset, buffers);
      case "packed":
        return mapping.unpack().then((bytes) => scatter(bytes, buffers));
      case "file": {
        const file = this.#image.data ?? this.#source;
        checkWithin(file, mapping.position, mapping.length, "a block");
        return file.read(mapping.position, buffers);
      }
    }
  }
}

/** Whether two neighbouring mappings can be joined. */
export function continues(last: Mapping, next: Mapping): boolean {
  if (last.kind === "file" && next.kind === "file") {
    return last.position + last.length === next.position && last.overwritable === next.overwritable;
  }
  return last.kind === next.kind && last.kind !== "packed";
}
