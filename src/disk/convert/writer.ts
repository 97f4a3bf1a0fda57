import { KiB } from "../../base/size.ts";
import type { Completion } from "../disk.ts";
import { encodeFooter } from "../formats/vhd-format.ts";

/** The unit in which data is told from zeros. */
export const GRAIN = 64 * KiB;

/** A new file. No byte is written twice, and those that are never written are zeros. */
export interface ImageSink {
  /** Lets go of `bytes` once it has completed. */
  write(position: number, bytes: Uint8Array): Completion;
  /** Called once, last. */
  setSize(size: number): Completion;
}

export interface ImageWriter {
  /** Offsets rise, and are multiples of `GRAIN`. So are lengths, except at the end of the disk. */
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
  for (let done = 0; done < bytes.length; ) {
    const within = (offset + done) % unitSize;
    const part = bytes.subarray(done, done + unitSize - within);
    await visit(Math.floor((offset + done) / unitSize), within, part);
    done += part.length;
  }
}
