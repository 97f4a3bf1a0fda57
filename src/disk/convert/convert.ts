import { ConfigError } from "../../base/errors.ts";
import { logger } from "../../base/log.ts";
import { Pacer } from "../../base/pacer.ts";
import { alignDown, alignUp, GiB, MiB } from "../../base/size.ts";
import { isAllZeros } from "../buffers.ts";
import { type Disk, diskIdOf, diskSize } from "../disk.ts";
import { dataExtents } from "../extents.ts";
import { canHoldSectors, type OutputFormat } from "./formats.ts";
import { Qcow2Writer } from "./qcow2-writer.ts";
import { VhdxWriter } from "./vhdx-writer.ts";
import { fixedVhdWriter, GRAIN, type ImageSink, type ImageWriter, rawWriter } from "./writer.ts";

const log = logger("disk");

/** The disk is asked for its data extents one window of this size at a time. */
const WINDOW = GiB;
const READ_SIZE = 4 * MiB;

export interface ConvertOptions {
  /** Reports progress in bytes of the disk, including those that were skipped as empty. */
  readonly onProgress?: (done: number, total: number) => void;
  readonly signal?: AbortSignal;
}

function createWriter(format: OutputFormat, disk: Disk, sink: ImageSink): ImageWriter {
  const size = diskSize(disk);
  const { sectorSize } = disk;
  if (!canHoldSectors(format, sectorSize)) {
    throw new ConfigError(
      `cannot write a disk with ${sectorSize}-byte sectors as ${format}: that format has 512-byte sectors, ` +
        "so the disk's partitions would not be found; write it as vhdx",
    );
  }
  switch (format) {
    case "raw":
      if (sectorSize !== 512) log.warn(`a raw image does not record its ${sectorSize}-byte sectors: open it with ,sector=${sectorSize}`);
      return rawWriter(sink, size);
    case "vhd": {
      const rounded = alignUp(size, MiB);
      const writer = fixedVhdWriter(sink, rounded);
      if (rounded > size)
        log.warn(`the VHD's size is rounded up from ${size} bytes to ${rounded / MiB} MiB, because Azure takes only whole MiB`);
      return writer;
    }
    case "vhdx":
      return new VhdxWriter(sink, size, sectorSize, diskIdOf(disk));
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
      for (done = Math.max(done, alignDown(offset, GRAIN)); done < end;) {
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
