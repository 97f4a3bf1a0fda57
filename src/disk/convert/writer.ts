import { KiB } from "../../base/size.ts";
import type { Completion } from "../disk.ts";
import { encodeFooter } from "../formats/vhd-format.ts";

/** Data is checked for zeros in units of this size. */
export const GRAIN = 64 * KiB;

/** A new file. No byte is written twice, and those that are never written are zeros. */
export interface ImageSink {
  /** The sink must not use `bytes` after the write has completed. */
  write(position: number, bytes: Uint8Array): Completion;
  /** Sets the file's final size. It is called once, after the last write. */
  setSize(size: number): Completion;
}

export interface ImageWriter {
  /** Offsets come in rising order, and are multiples of `GRAIN`. Lengths are multiples too, except at the end of the disk. */
  write(offset: number, bytes: Uint8Array): Completion;
  finish(): Completion;
}

export function rawWriter(sink: ImageSink, size: number): ImageWriter {
  return { write: (offset, bytes) => sink.write(offset, bytes), finish: () => sink.setSize(size) };
}

export function fixedVhdWriter(sink: ImageSink, size: number): ImageWriter {
  const footer = encodeFooter(size);
  return {
    write: (offset, bytes) => sink.write(offset, bytes),
    async finish() {
      await sink.write(size, footer);
      await sink.setSize(size + footer.length);
    },
  };
}

/** Visits the parts of a write that lie in each unit of the disk, such as a block. */
export async function forEachUnit(
  offset: number,
  bytes: Uint8Array,
  unitSize: number,
  visit: (unit: number, within: number, part: Uint8Array) => Promise<void>,
): Promise<void> {
  for (let done = 0; done < bytes.length;) {
    const within = (offset + done) % unitSize;
    const part = bytes.subarray(done, done + unitSize - within);
    await visit(Math.floor((offset + done) / unitSize), within, part);
    done += part.length;
  }
}
