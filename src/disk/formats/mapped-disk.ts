import { ConfigError } from "../../base/errors.ts";
import type { Guid } from "../../base/guid.ts";
import type { InspectNode } from "../../base/inspect.ts";
import { formatSize, KiB, MiB } from "../../base/size.ts";
import { BufferCursor, fillZeros, scatter, totalLength } from "../buffers.ts";
import { type ByteSource, readBytes } from "../byte-source.ts";
import { forAll } from "../completion.ts";
import type { Completion, Disk, DiskFormat, DiskLevel, HeldExtent, SectorSize } from "../disk.ts";
import { appendExtent, readBase } from "../extents.ts";
import { identifyFile } from "../identify-file.ts";
import type { Identity } from "../identity.ts";
import { LoadCache } from "../load-cache.ts";

/** Where the `length` bytes from some offset of the disk are. */
export type Mapping = { length: number } & (
  | { readonly kind: "zero" | "parent" }
  | { readonly kind: "file"; readonly position: number }
  | { readonly kind: "packed"; readonly unpack: () => Promise<Uint8Array> }
);

/** What an image says of its parent. */
export interface ParentLink {
  /** As stored, best first. Only their last components count. */
  readonly paths: readonly string[];
  /** The parent has one of these as its `linkId`. */
  readonly ids?: readonly Guid[];
  /** The parent's format must not be told from its content. */
  readonly raw?: boolean;
}

/** What a format's reader makes of a file. */
export interface MappedImage {
  readonly format: DiskFormat;
  readonly variant: string;
  readonly size: number;
  /** If the format stores one. */
  readonly sectorSize?: SectorSize;
  /** By which a child names this image. */
  readonly linkId?: Guid;
  readonly parent?: ParentLink;
  /** Where "file" mappings point, if that is not the image's own file. */
  readonly data?: ByteSource;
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

/** A read-only image whose tables say where each part of the disk is. */
export class MappedDisk implements Disk {
  readonly sectorSize: SectorSize;
  readonly sectorCount: number;
  readonly readOnly = true;
  readonly needsFlush = false;
  readonly discardZeroes = false;
  readonly level: DiskLevel;
  readonly base: Disk | undefined;
  readonly linkId: Guid | undefined;
  readonly #source: ByteSource;
  readonly #image: MappedImage;

  constructor(source: ByteSource, image: MappedImage, sectorSize: SectorSize, parent?: Disk) {
    const { format, variant, size } = image;
    if (size === 0) throw new ConfigError(`the disk image ${source.name} is empty`);
    if (!Number.isSafeInteger(size)) throw unsupported(source, `is larger than ${formatSize(2 ** 53)}`);
    this.sectorSize = sectorSize;
    this.sectorCount = Math.ceil(size / sectorSize);
    this.level = { format, variant, name: source.name, storedBytes: source.size, remote: source.remote };
    this.base = parent;
    this.linkId = image.linkId;
    this.#source = source;
    this.#image = image;
  }

  async read(sector: number, buffers: readonly Uint8Array[]): Promise<void> {
    let offset = sector * this.sectorSize;
    const cursor = new BufferCursor(buffers);
    await forAll(await this.#map(offset, totalLength(buffers)), (mapping) => {
      offset += mapping.length;
      return this.#readMapping(mapping, offset - mapping.length, cursor.take(mapping.length));
    });
  }

  write(): never {
    throw new Error(`${this.#source.name} is read-only`);
  }

  discard(): never {
    this.write();
  }

  resize(): never {
    this.write();
  }

  flush(): void {}

  async extents(offset: number, length: number): Promise<HeldExtent[]> {
    const extents: HeldExtent[] = [];
    for (const mapping of await this.#map(offset, length)) {
      if (mapping.kind !== "parent") appendExtent(extents, offset, mapping.length, mapping.kind === "zero");
      offset += mapping.length;
    }
    return extents;
  }

  async identity(): Promise<Identity> {
    const own = await Promise.all(this.#sources().map(identifyFile));
    return [...own, ...((await this.base?.identity()) ?? [])];
  }

  close(): Completion {
    return forAll([...this.#sources(), this.base], (part) => part?.close());
  }

  inspect(): InspectNode {
    return { ...this.level, base: this.base };
  }

  #sources(): ByteSource[] {
    return this.#image.data ? [this.#source, this.#image.data] : [this.#source];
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

function continues(last: Mapping, next: Mapping): boolean {
  if (last.kind === "file" && next.kind === "file") return last.position + last.length === next.position;
  return last.kind === next.kind && last.kind !== "packed";
}
