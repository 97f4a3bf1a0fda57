import { ConfigError, errorMessage } from "../base/errors.ts";
import { logger } from "../base/log.ts";
import type { DiskHost, LayerFile } from "./byte-source.ts";
import { type Disk, diskSize, writtenLevel } from "./disk.ts";
import { openImage } from "./formats/image.ts";
import { identityMismatch } from "./identity.ts";
import { CacheDisk } from "./layers/cache-disk.ts";
import { FileLayer } from "./layers/file-layer.ts";
import { OverlayDisk } from "./layers/overlay-disk.ts";
import { withStamp } from "./sources.ts";
import { checkMemorySize, type DiskConfig, type DiskSource, imageFileOf, sourceChain } from "./spec.ts";

const log = logger("disk");

type LayerSource = Extract<DiskSource, { kind: "diff" | "cache" }>;

/** Whether a disk goes into a DVD drive without being asked to. An ISO does, unless a layer, a sector size or NVMe makes a hard disk of it. */
export function isDisc({ source, sectorSize, nvme }: DiskConfig, disk: Disk): boolean {
  const isBare = sourceChain(source).every(({ kind }) => kind === "image" || kind === "cache");
  return isBare && sectorSize === undefined && nvme === undefined && writtenLevel(disk).level.format === "iso";
}

/** Opens a disk, which the caller closes. A bad or unsupported image or layer is a `ConfigError`. */
export async function openDisk(config: DiskConfig, host: DiskHost): Promise<Disk> {
  const writable = !config.readOnly && !config.dvd;
  const disk = await openLevel(config.source, writable, config, host);
  // A file or a URL that cannot be written is a read-only disk, so that no write is silently dropped.
  if (!writable || !disk.readOnly || typeof imageFileOf(config.source) === "string" || isDisc(config, disk)) return disk;
  const { name } = writtenLevel(disk).level;
  log.warn(`${name} cannot be written in place, so the guest's writes stay in memory: diff:NAME:DISK keeps them`);
  return OverlayDisk.inMemory(disk);
}

/** Opens one level of a disk. If it cannot be written, the result is read-only even when `writable` is true. */
async function openLevel(source: DiskSource, writable: boolean, config: DiskConfig, host: DiskHost): Promise<Disk> {
  const { sectorSize, files, neighbours } = config;
  switch (source.kind) {
    case "image":
      return openImage({ ...source, writable, sectorSize, given: { files, neighbours } }, withStamp(host.openFile, source.stamp));
    case "mem":
      checkMemorySize(source.size, sectorSize ?? 512);
      return OverlayDisk.empty(sectorSize ?? 512, source.size / (sectorSize ?? 512), !writable);
    case "memdiff": {
      const base = await openLevel(source.base, false, config, host);
      return writable ? OverlayDisk.inMemory(base) : base;
    }
    case "diff":
    case "cache": {
      const isCache = source.kind === "cache";
      const base = await openLevel(source.base, isCache && writable, config, host);
      let file: LayerFile | undefined;
      try {
        file = await host.openLayer(source.name, { writable: isCache || writable });
        const layer = await attachLayer(source, file, base, config.rebase ?? false);
        return isCache ? new CacheDisk(layer, base, config.cache) : OverlayDisk.persistent(layer, base);
      } catch (error) {
        await file?.close();
        await base.close();
        if (error instanceof ConfigError) throw error;
        throw new ConfigError(`cannot open the layer ${source.name}: ${errorMessage(error)}`, { cause: error });
      }
    }
  }
}

/** Reads or creates a layer, and makes sure that it belongs on `base`. */
async function attachLayer({ kind }: LayerSource, file: LayerFile, base: Disk, rebase: boolean): Promise<FileLayer> {
  const { sectorSize, sectorCount } = base;
  const settings = { kind, sectorSize, sectorCount, base: await base.identity() };
  let layer = await FileLayer.open(file, settings);
  const { header } = layer;
  if (header.kind !== kind) throw new ConfigError(`the layer ${file.name} is a ${header.kind}:, not a ${kind}:`);
  if (header.sectorSize !== sectorSize) {
    throw new ConfigError(`the layer ${file.name} has ${header.sectorSize}-byte sectors, and its base ${sectorSize}`);
  }
  const mismatch = header.base && identityMismatch(header.base, settings.base);
  if (mismatch && !rebase) {
    const advice = kind === "cache" ? "add ,rebase to empty it" : "if its content is the same, add ,rebase";
    throw new ConfigError(`the layer ${file.name} belongs to another base: ${mismatch}; ${advice}`);
  }

  if (kind === "diff") {
    if (mismatch && diskSize(base) > header.sectorCount * sectorSize) {
      throw new ConfigError(`the layer ${file.name} is smaller than its new base`);
    }
    if (mismatch) layer.configure({ base: settings.base });
  } else {
    // A cache names no base while it is changing one, so after a crash nothing in it is trusted.
    if (mismatch || !header.base) {
      file.truncate(0);
      layer = await FileLayer.open(file, settings);
    }
    if (!base.readOnly) layer.configure({ base: undefined });
  }
  await layer.flush();
  return layer;
}
