// Applies a restore's options to the saved machine's disks and shares. An option is either honoured or refused, and never ignored.

import { checkState, SavedStateError } from "../../base/saved-state.ts";
import { fileName } from "../../disk/formats/related-files.ts";
import { assignLuns, type DiskConfig, type DiskSource, type ImageFile, imageFileOf, isUrl, sourceChain } from "../../disk/spec.ts";
import { IMAGE_SECTORS } from "../../state/snapshot-format.ts";
import { type Drive as SavedDrive, type Header, type Share, Writes } from "../../state/snapshot_pb.ts";
import { checkShares, type ShareConfig } from "../../devices/shares/options.ts";
import type { FileFinder } from "./files.ts";
import type { NamedShare, RestoreChoices } from "../../config/restore-options.ts";
import { driveConfig, isEmptyDrive } from "./saved-drive.ts";

/** Gives each named disk its LUN, and refuses an option that fits nothing in the saved machine. */
export function matchOptions({ boot, drives, shares }: Header, options: RestoreChoices): RestoreChoices {
  checkState(new Set(drives.map(({ lun }) => lun)).size === drives.length, "the LUNs");
  const root = boot.case === "guest" && !options.disks.some(({ lun }) => lun === 0) ? [{ lun: 0 }] : [];
  const luns = assignLuns([...options.disks, ...root]);
  const disks = options.disks.map((disk, index) => ({ ...disk, lun: luns[index]! }));
  for (const { lun, source } of disks) {
    const saved = drives.find((drive) => drive.lun === lun);
    if (!saved || isEmptyDrive(saved) || (!saved.image && imageFileOf(source)))
      throw new SavedStateError(`the saved machine has no image at LUN ${lun}`);
  }
  const stray = options.shares.find(({ tag }) => !shares.some((share) => share.tag === tag));
  if (stray)
    throw new SavedStateError(
      `the saved machine has no share "${stray.tag}": its tags are ${shares.map(({ tag }) => tag).join(", ") || "none"}`,
    );
  if (options.keep !== undefined && (boot.case !== "guest" || !drives.some(({ lun }) => lun === 0))) {
    throw new SavedStateError("keep needs a built guest, and the saved machine has none");
  }
  return { ...options, disks };
}

function onImage(source: DiskSource, image: DiskSource): DiskSource {
  if ("base" in source) return { ...source, base: onImage(source.base, image) };
  return source.kind === "image" && image.kind === "image" ? { ...image, raw: image.raw || source.raw } : source;
}

/** If the user names a bare image, the saved layers stay above it. If the user names layers too, they replace the saved ones. */
function withNamed(saved: DiskConfig, named: DiskConfig): DiskConfig {
  const refuse = (reason: string): never => {
    throw new SavedStateError(`the disk of LUN ${saved.lun} ${reason}`);
  };
  if (named.dvd && !saved.dvd) refuse("cannot have ,dvd: the saved guest knows it as a disk");
  if (named.nvme !== undefined && named.nvme !== saved.nvme)
    refuse(`cannot move: the saved guest has it on ${saved.nvme === undefined ? "SCSI" : `NVMe controller ${saved.nvme}`}`);
  if (named.readOnly && !saved.readOnly) refuse("cannot have ,ro: the saved guest writes to it. With --discard, its writes reach no file");
  if (named.sectorSize && named.sectorSize !== (saved.sectorSize ?? named.sectorSize)) refuse(`had ${saved.sectorSize}-byte sectors`);
  if (named.rebase) refuse("cannot have ,rebase: the saved guest needs the very base that it had");
  return {
    ...saved,
    source: named.source.kind === "image" ? onImage(saved.source, named.source) : named.source,
    sectorSize: named.sectorSize ?? saved.sectorSize,
    files: named.files ?? saved.files,
    cache: named.cache ?? saved.cache,
  };
}

function withoutCaches(source: DiskSource): DiskSource {
  if (!("base" in source)) return source;
  return source.kind === "cache" ? withoutCaches(source.base) : { ...source, base: withoutCaches(source.base) };
}

/** The same disk with no cache. A cache has one user at a time, and holds nothing that its base lacks. */
export function uncached(config: DiskConfig): DiskConfig {
  return { ...config, source: withoutCaches(config.source) };
}

/** The file that the user gave as the parent of an image that was written in place. */
export function namedParent(saved: SavedDrive, named: DiskConfig | undefined): ImageFile | undefined {
  const name = fileName(saved.base[0]?.name ?? "");
  return named?.files?.find((file) => fileName(file) === name) ?? named?.files?.[0];
}

/** Returns what lay beneath an image that was written in place: its parent under a layer in memory, or else an empty disk. */
function beneathImage(saved: SavedDrive, files: FileFinder, named: DiskConfig | undefined): DiskSource {
  if (!saved.writtenParent) return { kind: "mem", size: Number(saved.size) };
  const file = namedParent(saved, named) ?? files.image(saved.writtenParent, `: give it as a ,parent= of LUN ${saved.lun}`);
  return { kind: "memdiff", base: { kind: "image", file, raw: saved.writtenParentRaw } };
}

function restoredDisk(header: Header, saved: SavedDrive, files: FileFinder, { disks, keep, discard }: RestoreChoices): DiskConfig {
  const named = disks.find(({ lun }) => lun === saved.lun);
  let config = driveConfig(saved, files, named && imageFileOf(named.source));
  if (named) config = withNamed(config, named);
  if (keep !== undefined && saved.lun === 0) {
    const { source } = config;
    config = { ...config, source: { kind: "diff", name: keep, base: "base" in source ? source.base : source } };
  }
  if (discard) config = uncached(config);
  const top = sourceChain(config.source).find(({ kind }) => kind !== "cache")!;
  if (config.readOnly) return config;
  if (saved.writes !== Writes.IMAGE) {
    return discard && top.kind === "diff" ? { ...config, source: { kind: "memdiff", base: top.base } } : config;
  }
  if (top.kind === "memdiff" || discard) {
    if (header.requiredFeatures.includes(IMAGE_SECTORS)) return { ...config, source: beneathImage(saved, files, named) };
    return top.kind === "memdiff" ? config : { ...config, source: { kind: "memdiff", base: config.source } };
  }
  if (top.kind !== "image" || typeof top.file !== "string" || isUrl(top.file)) {
    // The first release recorded `Writes.IMAGE` for a layer that lay beneath a cache.
    if (top.kind === "diff" && saved.layers.some(({ kind }) => kind === "diff")) return config;
    throw new SavedStateError(`the disk of LUN ${saved.lun} was an image that is written in place: give such a file, or add --discard`);
  }
  return config;
}

/** A configuration for each of the header's drives. The options have been through `matchOptions`. */
export function restoredDisks(header: Header, files: FileFinder, options: RestoreChoices): DiskConfig[] {
  return header.drives.map((saved) => restoredDisk(header, saved, files, options));
}

function restoredShare(saved: Share, files: FileFinder, named: NamedShare | undefined): Record<keyof ShareConfig, unknown> {
  const { tag, readOnly, uid, gid, fileMask, directoryMask } = saved;
  const inMemory = (source: unknown): boolean => typeof source === "string" && source.startsWith("mem:");
  if (named && inMemory(saved.source?.place.value) && !inMemory(named.source)) {
    throw new SavedStateError(`the share "${tag}" was in memory, and its files are in the snapshot, so a folder cannot take its place`);
  }
  const source = named?.source ?? files.find(saved.source, `: give it as the share "${tag}"`);
  const given = Object.entries(named ?? {}).filter(([, value]) => value !== undefined);
  return { tag, readOnly, uid, gid, fileMask, directoryMask, ...Object.fromEntries(given), source };
}

export function restoredShares({ shares }: Header, files: FileFinder, options: RestoreChoices): ShareConfig[] {
  return checkShares(
    shares.map((saved) =>
      restoredShare(
        saved,
        files,
        options.shares.find(({ tag }) => tag === saved.tag),
      ),
    ),
  );
}
