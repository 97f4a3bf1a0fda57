import { spellSize } from "../base/size.ts";
import { blobName } from "./sources.ts";
import type { DiskConfig, DiskSource, ImageFile } from "./spec.ts";

const nameOf = (file: ImageFile): string => (typeof file === "string" ? file : (file instanceof Blob && blobName(file)) || "FILE");

function spellSource(source: DiskSource): string {
  if (source.kind === "image") return (source.raw ? "raw:" : typeof source.file === "string" ? "" : "file:") + nameOf(source.file);
  if (source.kind === "mem") return `mem:${spellSize(source.size)}`;
  return `${source.kind}:${"name" in source ? `${source.name}:` : ""}${spellSource(source.base)}`;
}

/** The text from which `parseDisk` makes this configuration. Content that has no name is spelled FILE. */
export function spellDisk({
  source,
  readOnly,
  dvd,
  lun,
  nvme,
  sectorSize,
  files = [],
  cache,
  rebase,
}: Partial<DiskConfig> & Pick<DiskConfig, "source">): string {
  const endings = [
    dvd ? "dvd" : readOnly && "ro",
    nvme !== undefined && (nvme === 0 ? "nvme" : `nvme=${nvme}`),
    lun !== undefined && `lun=${lun}`,
    sectorSize && `sector=${sectorSize}`,
    cache?.limit && `cache-size=${spellSize(cache.limit)}`,
    cache?.writeBack && "write-back",
    rebase && "rebase",
    ...files.map((file) => `parent=${nameOf(file)}`),
  ];
  return [spellSource(source), ...endings.filter(Boolean)].join(",");
}
