import { Pacer } from "../../base/pacer.ts";
import { alignDown, GiB, MiB } from "../../base/size.ts";
import { isAllZeros } from "../buffers.ts";
import { type Disk, diskSize } from "../disk.ts";
import { dataExtents } from "../extents.ts";
import type { OutputFormat } from "./formats.ts";
import { Qcow2Writer } from "./qcow2-writer.ts";
import { VhdxWriter } from "./vhdx-writer.ts";
import { fixedVhdWriter, GRAIN, type ImageSink, type ImageWriter, rawWriter } from "./writer.ts";

/** The disk is asked where its data is for this much at a time. */
const WINDOW = GiB;
const READ_SIZE = 4 * MiB;

export interface ConvertOptions {
  /** Bytes of the disk, including those that were skipped as empty. */
  readonly onProgress?: (done: number, total: number) => void;
  readonly signal?: AbortSignal;
}

function createWriter(format: OutputFormat, disk: Disk, sink: ImageSink): ImageWriter {
  const size = diskSize(disk);
  switch (format) {
    case "raw":
      return rawWriter(sink, size);
    case "vhd":
      return fixedVhdWriter(sink, size);
    case "vhdx":
      return new VhdxWriter(sink, size, disk.sectorSize);
    case "qcow2":
      return new Qcow2Writer(sink, size);
  }
}

/** Writes what a guest would see as an image, in one pass. Zeros are left out. The caller closes the sink. */
export async function convertDisk(
  disk: Disk,
  format: OutputFormat,
  sink: ImageSink,
  { onProgress, signal }: ConvertOptions = {},
): Promise<void> {
  const size = diskSize(disk);
  const writer = createWriter(format, disk, sink);
  const buffer = new Uint8Array(READ_SIZE);
  let done = 0;
  const pacer = new Pacer();
  const breathe = async (): Promise<void> => {
    await pacer.pace();
    signal?.throwIfAborted();
  };
  for (let window = 0; window < size; window += WINDOW) {
    for (const { offset, length } of await dataExtents(disk, window, WINDOW)) {
      const end = Math.min(Math.ceil((offset + length) / GRAIN) * GRAIN, size);
      for (done = Math.max(done, alignDown(offset, GRAIN)); done < end; ) {
        const bytes = buffer.subarray(0, end - done);
        await disk.read(done / disk.sectorSize, [bytes]);
        await writeNonZero(writer, done, bytes);
        done += bytes.length;
        if (done < size) onProgress?.(done, size);
        await breathe();
      }
    }
    await breathe();
  }
  await writer.finish();
  onProgress?.(size, size);
}

async function writeNonZero(writer: ImageWriter, offset: number, bytes: Uint8Array): Promise<void> {
  const isEmpty = (at: number): boolean => isAllZeros(bytes.subarray(at, at + GRAIN));
  for (let start = 0; start < bytes.length; start += GRAIN) {
    if (isEmpty(start)) continue;
    let end = start + GRAIN;
    while (end < bytes.length && !isEmpty(end)) end += GRAIN;
    await writer.write(offset + start, bytes.subarray(start, end));
    start = end;
  }
}
