import type { StoredFile } from "../../host/host.ts";
import { fillZeros, sliceBuffers, scatter, totalLength } from "../../disk/buffers.ts";
import type { ByteSource } from "../../disk/byte-source.ts";
import type { Disk } from "../../disk/disk.ts";
import { RawDisk } from "../../disk/formats/raw.ts";
import { readOnlySource } from "../../disk/sources.ts";

/** A file whose size is known only once it has been made. Its `length` is the most that it may have. */
export interface UnsizedFile extends StoredFile {
  size(): Promise<number>;
}

/** Bytes that are at hand, or that are read when they are needed. */
export type Content = Uint8Array | StoredFile | UnsizedFile;

/** A disk's content. Pieces do not overlap, and what they leave out is zero. */
export interface SparseImage<Data extends Content = Uint8Array> {
  size: number;
  pieces: { offset: number; bytes: Data }[];
}

/** A file whose bytes come from `load`, which is called for each read. */
export function loadedFile(length: number, load: () => Uint8Array | Promise<Uint8Array>): StoredFile {
  return { length, read: async (offset = 0, count = length) => (await load()).subarray(offset, offset + count) };
}

/** Reads an image up to the end of its last piece. A piece is read only when its part of the image is. */
export function imageSource(name: string, image: SparseImage<Content>): ByteSource {
  const pieces = image.pieces.filter(({ bytes }) => bytes.length > 0).sort((a, b) => a.offset - b.offset);
  const endOf = ({ offset, bytes }: (typeof pieces)[number]): number => offset + bytes.length;
  return readOnlySource({
    name,
    size: endOf(pieces.at(-1)!),
    async read(start, buffers) {
      const end = start + totalLength(buffers);
      fillZeros(buffers);
      for (const piece of pieces.filter((each) => each.offset < end && endOf(each) > start)) {
        const { offset, bytes } = piece;
        const [from, to] = [Math.max(start, offset) - offset, Math.min(end, endOf(piece)) - offset];
        const part = bytes instanceof Uint8Array ? bytes.subarray(from, to) : await bytes.read(from, to - from);
        scatter(part, sliceBuffers(buffers, offset + from - start, part.length));
      }
    },
  });
}

/** A disk of `size` bytes, which is zero from the end of `source` on. */
export interface ShortImage {
  size: number;
  source: ByteSource;
}

export function diskOf({ size, source }: ShortImage): Disk {
  const read: ByteSource["read"] = (offset, buffers) => {
    const length = totalLength(buffers);
    const stored = Math.max(0, Math.min(length, source.size - offset));
    fillZeros(sliceBuffers(buffers, stored, length - stored));
    return stored > 0 ? source.read(offset, sliceBuffers(buffers, 0, stored)) : undefined;
  };
  return new RawDisk(readOnlySource({ name: source.name, size, read }));
}
