import { ConfigError } from "../base/errors.ts";
import { formatSize, parseSize } from "../base/size.ts";
import type { SectorSize } from "./disk.ts";

export const MAX_LUN = 255;
const MAX_LAYERS = 16;

export type DiskSource =
  /** `file` is a path, a URL or the content. With `raw`, its format is not told from the content. */
  | { readonly kind: "image"; readonly file: string | Blob | Uint8Array; readonly raw?: boolean }
  | { readonly kind: "mem"; readonly size: number }
  | { readonly kind: "memdiff"; readonly base: DiskSource };

/** A disk as the user described it. It can be posted to a worker. */
export interface DiskConfig {
  readonly source: DiskSource;
  readonly readOnly: boolean;
  readonly lun?: number;
  /** 512 unless given. */
  readonly sectorSize?: SectorSize;
}

/** Only these endings are options, so a path may hold commas. */
const OPTION = /,\s*(ro|dvd|lun(?==)|sector(?==))(?:=([^,]*))?$/i;

export function isUrl(location: string): boolean {
  return /^https?:\/\//i.test(location);
}

/** Parses a `DISK`, such as "memdiff:root.img,lun=2". */
export function parseDisk(text: string): DiskConfig {
  try {
    return parseOptions(text);
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
    throw new ConfigError(`disk "${text.length > 200 ? `${text.slice(0, 200)}…` : text}": ${error.message}`);
  }
}

function parseOptions(text: string): DiskConfig {
  const options = new Map<string, string | undefined>();
  for (let match = OPTION.exec(text); match; match = OPTION.exec(text)) {
    const name = match[1]!.toLowerCase();
    if (options.has(name)) throw new ConfigError(`,${name} is given twice`);
    options.set(name, match[2]);
    text = text.slice(0, match.index);
  }
  if (options.has("dvd")) throw new ConfigError("DVD drives (,dvd) are not supported; ,ro gives a read-only disk");
  if (options.get("ro") !== undefined) throw new ConfigError(",ro takes no value");
  const lun = options.get("lun");
  if (lun !== undefined && !(/^\d+$/.test(lun) && Number(lun) <= MAX_LUN)) {
    throw new ConfigError(`lun must be a number from 0 to ${MAX_LUN}`);
  }
  const sector = options.get("sector");
  if (sector !== undefined && sector !== "512" && sector !== "4096") {
    throw new ConfigError("sector must be 512 or 4096");
  }
  const sectorSize = sector === "4096" ? 4096 : 512;
  return {
    source: parseSource(text, sectorSize, 0),
    readOnly: options.has("ro"),
    ...(lun !== undefined && { lun: Number(lun) }),
    ...(sector !== undefined && { sectorSize }),
  };
}

function parseSource(text: string, sectorSize: SectorSize, layers: number): DiskSource {
  const [, form, rest = text] = /^(file|raw|mem|memdiff|diff|cache):(.*)$/s.exec(text) ?? [];
  switch (form) {
    case "mem": {
      const size = parseSize(rest);
      checkMemorySize(size, sectorSize);
      return { kind: "mem", size };
    }
    case "memdiff":
      if (layers === MAX_LAYERS) throw new ConfigError(`a disk may have at most ${MAX_LAYERS} layers`);
      return { kind: "memdiff", base: parseSource(rest, sectorSize, layers + 1) };
    case "diff":
    case "cache":
      throw new ConfigError(`persistent layers (${form}:) are not supported; memdiff: keeps writes in memory`);
    default:
      if (rest === "") throw new ConfigError("the file name is missing");
      return { kind: "image", file: rest, raw: form === "raw" };
  }
}

export function checkMemorySize(size: number, sectorSize: SectorSize): void {
  if (Number.isSafeInteger(size) && size > 0 && size % sectorSize === 0) return;
  throw new ConfigError(`a disk in memory needs one or more whole ${sectorSize}-byte sectors, not ${formatSize(size)}`);
}

/** The LUN of each disk: the one that it asks for, or else the lowest that is free. */
export function assignLuns(configs: readonly Pick<DiskConfig, "lun">[]): number[] {
  if (configs.length > MAX_LUN + 1) throw new ConfigError(`a machine may have at most ${MAX_LUN + 1} disks`);
  const taken = new Set<number>();
  for (const { lun } of configs) {
    if (lun === undefined) continue;
    if (taken.has(lun)) throw new ConfigError(`two disks have LUN ${lun}`);
    taken.add(lun);
  }
  let next = 0;
  return configs.map(({ lun }) => {
    if (lun !== undefined) return lun;
    while (taken.has(next)) next++;
    return next++;
  });
}
