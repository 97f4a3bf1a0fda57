import { ConfigError, errorMessage } from "../base/errors.ts";
import { logger } from "../base/log.ts";
import type { ByteSource, OpenFile } from "./byte-source.ts";
import type { Disk, SectorSize } from "./disk.ts";
import { detectFormat, isArchive } from "./format.ts";
import { MemoryDisk } from "./memory-disk.ts";
import { RawDisk } from "./raw-disk.ts";
import { blobSource, bytesSource } from "./sources.ts";
import { checkMemorySize, type DiskConfig, isUrl } from "./spec.ts";

const log = logger("disk");

/** Opens a disk, which the caller closes. A bad or unsupported image is a `ConfigError`. */
export async function openDisk(config: DiskConfig, openFile: OpenFile): Promise<Disk> {
  const { source, readOnly, sectorSize = 512 } = config;
  switch (source.kind) {
    case "mem":
      checkMemorySize(source.size, sectorSize);
      return MemoryDisk.empty(sectorSize, source.size / sectorSize, readOnly);
    case "memdiff": {
      const base = await openDisk({ source: source.base, readOnly: true, sectorSize }, openFile);
      return readOnly ? base : MemoryDisk.over(base);
    }
    case "image": {
      const { file, raw = false } = source;
      const writable = !readOnly && !(typeof file === "string" && isUrl(file));
      const bytes = typeof file === "string" ? await openFile(file, { writable }) : contentSource(file);
      const image = await openImage(bytes, raw, sectorSize);
      if (!writable || !image.readOnly) return image;
      log.warn(`${bytes.name} cannot be written in place, so the guest's writes stay in memory`);
      return MemoryDisk.over(image);
    }
  }
}

function contentSource(content: Blob | Uint8Array): ByteSource {
  return ArrayBuffer.isView(content) ? bytesSource(content) : blobSource(content);
}

/** Closes `bytes` if it fails. */
async function openImage(bytes: ByteSource, raw: boolean, sectorSize: SectorSize): Promise<Disk> {
  try {
    const format = raw ? "raw" : await detectFormat(bytes);
    if (format === "raw") return new RawDisk(bytes, sectorSize);
    const advice = isArchive(format) ? "unpack it first" : "convert it with qemu-img convert -O raw";
    throw new ConfigError(`the disk image ${bytes.name} is in ${format} format, which is not supported: ${advice}`);
  } catch (error) {
    await bytes.close();
    if (error instanceof ConfigError) throw error;
    throw new ConfigError(`cannot read the disk image ${bytes.name}: ${errorMessage(error)}`, { cause: error });
  }
}
