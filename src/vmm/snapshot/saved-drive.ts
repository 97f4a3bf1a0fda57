// A drive's configuration, and the identity of its files, as a header holds them.

import { create } from "@bufbuild/protobuf";
import { checkState } from "../../base/saved-state.ts";
import { type Disk, diskSize, writtenLevel } from "../../disk/disk.ts";
import { fileName } from "../../disk/formats/related-files.ts";
import type { Identity } from "../../disk/identity.ts";
import {
  BLANK_DISC,
  cacheOver,
  type DiskConfig,
  type DiskSource,
  type ImageFile,
  MAX_LAYERS,
  MAX_NVME_CONTROLLERS,
  sourceChain,
} from "../../disk/spec.ts";
import { type Drive as SavedDrive, DriveSchema, type FileIdentity, FileIdentitySchema, Writes } from "../../state/snapshot_pb.ts";
import type { Drive } from "../../devices/storage/drive.ts";
import type { FileFinder, FileNamer } from "./files.ts";

/** The identities of read-only disks are cached, so that each is hashed only once. */
const identities = new WeakMap<Disk, Promise<Identity>>();

export function writesOf(disk: Disk | undefined): Writes {
  if (!disk || disk.readOnly) return Writes.NONE;
  const { format } = writtenLevel(disk).level;
  return format === "mem" || format === "memdiff" ? Writes.MEMORY : format === "diff" ? Writes.LAYER : Writes.IMAGE;
}

export function writesToFile(writes: Writes): boolean {
  return writes === Writes.LAYER || writes === Writes.IMAGE;
}

/** Returns the identity of the part of a disk that the guest does not write to. */
export async function baseIdentity(disk: Disk): Promise<Identity> {
  const base = disk.readOnly ? disk : writtenLevel(disk).base;
  if (!base) return [];
  const identity = identities.get(base) ?? base.identity();
  identities.set(base, identity);
  identity.catch(() => identities.delete(base));
  return identity;
}

export function saveIdentity(identity: Identity): FileIdentity[] {
  return identity.map((file) => create(FileIdentitySchema, { ...file, size: BigInt(file.size) }));
}

export function savedIdentity(files: readonly FileIdentity[]): Identity {
  return files.map(({ name, size, sample, whole, stamp, choice }) => ({ name, size: Number(size), sample, whole, stamp, choice }));
}

export async function describeDrive({ number, config, disk }: Drive, files: FileNamer): Promise<SavedDrive> {
  if (!disk) return create(DriveSchema, { lun: number, dvd: true, readOnly: true });
  // An image that could not be written in place has a layer in memory that its configuration does not show.
  const implied = disk.level.format === "memdiff" && config.source.kind !== "memdiff";
  const chain = sourceChain(implied ? { kind: "memdiff", base: config.source } : config.source);
  const image = chain.find((level) => level.kind === "image");
  const layers = chain
    .filter((level) => level.kind !== "image")
    .map((level) => ({ kind: level.kind, name: "name" in level ? level.name : "", size: BigInt("size" in level ? level.size : 0) }));
  const parent = writesOf(disk) === Writes.IMAGE ? writtenLevel(disk).base?.level : undefined;
  const parentFile = parent && (config.files?.find((file) => typeof file !== "string" && fileName(file) === parent.name) ?? parent.name);
  return create(DriveSchema, {
    lun: number,
    layers,
    image: image && files.name(image.file),
    raw: image?.raw,
    parents: config.files?.map((file) => files.name(file)),
    writtenParent: parentFile === undefined ? undefined : files.name(parentFile),
    writtenParentRaw: parent?.format === "raw" || parent?.format === "iso",
    readOnly: disk.readOnly,
    dvd: config.dvd,
    nvme: config.nvme,
    sectorSize: config.dvd ? undefined : disk.sectorSize,
    size: BigInt(diskSize(disk)),
    writes: writesOf(disk),
    base: saveIdentity(await baseIdentity(disk)),
    cacheLimit: config.cache?.limit === undefined ? undefined : BigInt(config.cache.limit),
    cacheWriteBack: config.cache?.writeBack,
  });
}

export function isEmptyDrive({ image, layers }: SavedDrive): boolean {
  return !image && layers.length === 0;
}

/** `replacement` stands in for the drive's image. An empty DVD drive gets a blank disc, for the caller to take out. */
export function driveConfig(saved: SavedDrive, files: FileFinder, replacement?: ImageFile): DiskConfig {
  const { lun, image, raw, readOnly, dvd, nvme, sectorSize, cacheLimit } = saved;
  if (isEmptyDrive(saved)) return { ...BLANK_DISC, lun };
  checkState(sectorSize === undefined || sectorSize === 512 || sectorSize === 4096, "a sector size");
  checkState(nvme === undefined || (nvme < MAX_NVME_CONTROLLERS && !dvd), `the controller of LUN ${lun}`);
  // The user's layers may be joined by one more: a blank disk under them, or a layer over an image that cannot be written.
  checkState(saved.layers.length <= MAX_LAYERS + 1, `the layers of LUN ${lun}`);
  const advice = `: give it as the disk of LUN ${lun}`;
  let source: DiskSource | undefined = image && { kind: "image", file: replacement ?? files.image(image, advice), raw };
  for (const { kind, name, size } of saved.layers.toReversed()) {
    checkState(source ? kind === "memdiff" || kind === "diff" || kind === "cache" : kind === "mem", `a layer of LUN ${lun}`);
    if (!source) source = { kind: "mem", size: Number(size) };
    else if (kind === "cache") source = cacheOver(name, source);
    else source = kind === "diff" ? { kind, name, base: source } : { kind: "memdiff", base: source };
  }
  const parents = saved.parents.flatMap((parent) => (parent.place.case === "missing" ? [] : [files.image(parent)]));
  const cache = { limit: cacheLimit === undefined ? undefined : Number(cacheLimit), writeBack: saved.cacheWriteBack };
  return { lun, source: source!, readOnly, dvd, nvme, sectorSize, files: parents, cache };
}
