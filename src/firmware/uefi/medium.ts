// Storage as the firmware reads it: by the byte, with no regard for sectors.

import { GuestError } from "../../base/errors.ts";
import { alignDown, alignUp } from "../../base/size.ts";
import type { Disk } from "../../disk/disk.ts";

export const DISC_BLOCK_SIZE = 2048;

/** A whole disk, or a part of one. An access outside it is a `GuestError`. */
export interface Medium {
  readonly size: number;
  readonly blockSize: number;
  readonly readOnly: boolean;
  read(offset: number, length: number): Promise<Uint8Array>;
  write(offset: number, bytes: Uint8Array): Promise<void>;
  flush(): Promise<void>;
}

function checkRange(size: number, offset: number, length: number): void {
  if (!(offset >= 0 && length >= 0 && offset + length <= size)) throw new GuestError(`${length} bytes at ${offset} lie outside the medium`);
}

/** The whole sectors around a range. */
function sectorsAround({ sectorSize }: Disk, offset: number, length: number): { first: number; skip: number; buffer: Uint8Array } {
  const start = alignDown(offset, sectorSize);
  return { first: start / sectorSize, skip: offset - start, buffer: new Uint8Array(alignUp(offset + length, sectorSize) - start) };
}

export function diskMedium(disk: Disk, disc = false): Medium {
  const size = disk.sectorCount * disk.sectorSize;
  return {
    size,
    blockSize: disc ? DISC_BLOCK_SIZE : disk.sectorSize,
    readOnly: disc || disk.readOnly,
    async read(offset, length) {
      checkRange(size, offset, length);
      const { first, skip, buffer } = sectorsAround(disk, offset, length);
      if (length > 0) await disk.read(first, [buffer]);
      return buffer.subarray(skip, skip + length);
    },
    async write(offset, bytes) {
      checkRange(size, offset, bytes.length);
      if (this.readOnly) throw new GuestError("the medium is read-only");
      if (bytes.length === 0) return;
      const { first, skip, buffer } = sectorsAround(disk, offset, bytes.length);
      if (buffer.length !== bytes.length) await disk.read(first, [buffer]);
      buffer.set(bytes, skip);
      await disk.write(first, [buffer]);
    },
    flush: async () => disk.flush(),
  };
}

export function sliceMedium(whole: Medium, start: number, size: number, blockSize = whole.blockSize): Medium {
  return {
    size,
    blockSize,
    readOnly: whole.readOnly,
    read: async (offset, length) => (checkRange(size, offset, length), whole.read(start + offset, length)),
    write: async (offset, bytes) => (checkRange(size, offset, bytes.length), whole.write(start + offset, bytes)),
    flush: () => whole.flush(),
  };
}

export function memoryMedium(image: Uint8Array, blockSize = 512): Medium {
  const size = image.length;
  return {
    size,
    blockSize,
    readOnly: false,
    read: async (offset, length) => (checkRange(size, offset, length), new Uint8Array(image.subarray(offset, offset + length))),
    write: async (offset, bytes) => (checkRange(size, offset, bytes.length), image.set(bytes, offset)),
    flush: async () => undefined,
  };
}
