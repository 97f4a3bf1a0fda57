import { explainEnding } from "../base/endings.ts";
import { ConfigError } from "../base/errors.ts";
import { formatExactSize, MiB, parseSize } from "../base/size.ts";
import { hideUrlSecrets, isUrl } from "../base/url.ts";
import type { SectorSize } from "./disk.ts";
import type { CachePolicy } from "./layers/cache-disk.ts";

export const MAX_LUN = 255;
export const MAX_NVME_CONTROLLERS = 8;
export const MAX_LAYERS = 16;
/** An image may have this many parents. Hyper-V itself allows 50 checkpoints. */
export const MAX_PARENTS = 64;
const MIN_CACHE_SIZE = MiB;

/** A path, a URL, or the content. */
export type ImageFile = string | Blob | Uint8Array;

export type DiskSource =
  /** With `raw`, the format is not detected from the content. `stamp` identifies the content in place of the file's time or tag. */
  | { readonly kind: "image"; readonly file: ImageFile; readonly raw?: boolean; readonly stamp?: string }
  | { readonly kind: "mem"; readonly size: number }
  | { readonly kind: "memdiff"; readonly base: DiskSource }
  | { readonly kind: "diff" | "cache"; readonly name: string; readonly base: DiskSource };

/** A disk as the user described it. It can be posted to a worker. */
export interface DiskConfig {
  readonly source: DiskSource;
  readonly readOnly: boolean;
  readonly dvd?: boolean;
  readonly lun?: number;
  /** The number of the NVMe controller that has the disk as a namespace. Without this, the disk is on SCSI. */
  readonly nvme?: number;
  /** The default is the image's own sector size, or else 512. */
  readonly sectorSize?: SectorSize;
  /** Where to look for an image's parents, besides its own folder. */
  readonly files?: readonly ImageFile[];
  /** The images of the machine's other disks, where parents are looked for last. */
  readonly neighbours?: readonly ImageFile[];
  readonly cache?: CachePolicy;
  /** If true, persistent layers accept the bases that they are given now, even if those have changed. */
  readonly rebase?: boolean;
}

/** Stands for the disc of an empty DVD drive. */
export const BLANK_DISC: DiskConfig = { source: { kind: "mem", size: 2048 }, readOnly: true, dvd: true };

/** Only these endings are options, so a path may hold commas. */
const OPTION = /,\s*(?:(ro|dvd|nvme|write-back|rebase)(=[^,]*)?|(lun|sector|cache-size|parent)=([^,]*))$/i;
export const DISK_ENDINGS = ",ro ,dvd ,nvme ,lun=N ,sector=4096 ,parent=FILE ,rebase ,cache-size=SIZE and ,write-back";
/** A parent's URL may hold commas too. */
const PARENT_URL = /,\s*()()(parent)=(https?:\/\/(?:(?!,\s*parent=).)*)$/i;
/** A layer's name ends at the first colon, unless that follows a Windows drive letter. */
const LAYER = /^((?:[a-z]:\\)?[^:]+):(.*)$/is;

export { isUrl };

/** Parses a `DISK`, such as "memdiff:root.img,lun=2". */
export function parseDisk(text: string): DiskConfig {
  try {
    return parseOptions(text);
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
    // In a browser a relative URL has a query too, and nothing marks it as a URL.
    const shown = hideUrlSecrets(text.replace(/(https?:\/\/[^?#]*)[?#].*|\?[^=?]*=.*/is, "$1"));
    const named = new ConfigError(`disk "${shown.length > 200 ? `${shown.slice(0, 200)}…` : shown}": ${error.message}`);
    throw explainEnding(named, /(^|:)mem:/.test(text) && splitOptions(text)[0], DISK_ENDINGS);
  }
}

/** Splits a `DISK` into its body, which ends with the name of its image, and its options, each with its comma. */
export function splitOptions(text: string): [body: string, ...options: string[]] {
  const match = lastOption(text);
  return match ? [...splitOptions(text.slice(0, match.index)), match[0]] : [text];
}

function lastOption(text: string): RegExpExecArray | null {
  return OPTION.exec(text) ?? PARENT_URL.exec(text);
}

function parseOptions(text: string): DiskConfig {
  const options = new Map<string, string>();
  const files: string[] = [];
  for (let match = lastOption(text); match; match = lastOption(text)) {
    const [, flag, flagValue, key, value = ""] = match;
    const name = (key ?? flag!).toLowerCase();
    if (flagValue && name !== "nvme") throw new ConfigError(`,${name} takes no value`);
    if (options.has(name)) throw new ConfigError(`,${name} is given twice`);
    if (name === "parent") files.unshift(value);
    else options.set(name, flagValue ?? value);
    if (files.length > MAX_PARENTS) throw new ConfigError(`a disk image may have ${MAX_PARENTS} parents`);
    text = text.slice(0, match.index);
  }
  const lun = options.get("lun");
  if (lun !== undefined && !(/^\d+$/.test(lun) && Number(lun) <= MAX_LUN)) {
    throw new ConfigError(`lun must be a number from 0 to ${MAX_LUN}`);
  }
  const sector = options.get("sector");
  if (sector !== undefined && sector !== "512" && sector !== "4096") {
    throw new ConfigError("sector must be 512 or 4096");
  }
  const dvd = options.has("dvd");
  if (dvd && sector !== undefined) throw new ConfigError("a DVD always has 2048-byte sectors");
  const nvme = parseNvme(options.get("nvme"));
  if (dvd && nvme !== undefined) throw new ConfigError("NVMe has no DVD drives");
  const sectorSize = sector === "4096" ? 4096 : 512;
  const source = parseSource(text, sectorSize, 0);
  const cache = parseCachePolicy(options, source);
  return {
    source,
    readOnly: dvd || options.has("ro"),
    ...(dvd && { dvd }),
    ...(lun !== undefined && { lun: Number(lun) }),
    ...(nvme !== undefined && { nvme }),
    ...(sector !== undefined && { sectorSize }),
    ...(files.length > 0 && { files }),
    ...(cache && { cache }),
    ...(options.has("rebase") && { rebase: true }),
  };
}

/** `value` is what follows ",nvme": nothing, or "=" and the number of a controller. */
function parseNvme(value: string | undefined): number | undefined {
  if (value === undefined) return undefined;
  const number = Number(value.slice(1));
  if (/^(=\d+)?$/.test(value) && number < MAX_NVME_CONTROLLERS) return number;
  throw new ConfigError(`nvme must be the number of a controller, from 0 to ${MAX_NVME_CONTROLLERS - 1}`);
}

function parseCachePolicy(options: ReadonlyMap<string, string>, source: DiskSource): CachePolicy | undefined {
  const size = options.get("cache-size");
  const writeBack = options.has("write-back");
  if (size === undefined && !writeBack) return undefined;
  if (!sourceChain(source).some(({ kind }) => kind === "cache")) {
    throw new ConfigError(`,${writeBack ? "write-back" : "cache-size"} needs a cache: layer`);
  }
  const limit = size === undefined ? undefined : parseSize(size);
  if (limit !== undefined && limit < MIN_CACHE_SIZE) {
    throw new ConfigError(`cache-size must be at least ${formatExactSize(MIN_CACHE_SIZE)}`);
  }
  return { limit, writeBack };
}

function parseSource(text: string, sectorSize: SectorSize, layers: number): DiskSource {
  if (layers > MAX_LAYERS) throw new ConfigError(`a disk may have at most ${MAX_LAYERS} layers`);
  // "file://" starts a URL, which the host turns into a path.
  const [, form, rest = text] = /^(file(?!:\/\/)|raw|mem|memdiff|diff|cache):(.*)$/s.exec(text) ?? [];
  switch (form) {
    case "mem": {
      const size = parseSize(rest);
      checkMemorySize(size, sectorSize);
      return { kind: "mem", size };
    }
    case "memdiff":
      return { kind: form, base: parseSource(rest, sectorSize, layers + 1) };
    case "diff":
    case "cache": {
      const [, name, base] = LAYER.exec(rest) ?? [];
      if (!name || !base || isUrl(rest)) throw new ConfigError(`a layer is written ${form}:NAME:DISK`);
      const below = parseSource(base, sectorSize, layers + 1);
      return form === "cache" ? cacheOver(name, below) : { kind: form, name, base: below };
    }
    default:
      if (rest === "") throw new ConfigError("the file name is missing");
      return { kind: "image", file: rest, raw: form === "raw" };
  }
}

/** A cache goes beneath a layer in memory. Above it, the cache would keep the guest's writes, and serve them later as the image's. */
export function cacheOver(name: string, base: DiskSource): DiskSource {
  if (base.kind === "mem") return base;
  return base.kind === "memdiff" ? { ...base, base: cacheOver(name, base.base) } : { kind: "cache", name, base };
}

/** The same disk with its writes in a persistent layer. That takes the place of a layer in memory. */
export function keptIn(name: string, source: DiskSource): DiskSource {
  return { kind: "diff", name, base: source.kind === "memdiff" ? source.base : source };
}

/** A source and its bases, from the top down. */
export function sourceChain(source: DiskSource): DiskSource[] {
  return "base" in source ? [source, ...sourceChain(source.base)] : [source];
}

/** The image at the bottom of a disk's layers. */
export function imageFileOf(source: DiskSource): ImageFile | undefined {
  if ("base" in source) return imageFileOf(source.base);
  return source.kind === "image" ? source.file : undefined;
}

/** The same layers on another image. */
export function mapImageFile(source: DiskSource, map: (file: ImageFile) => ImageFile): DiskSource {
  if ("base" in source) return { ...source, base: mapImageFile(source.base, map) };
  return source.kind === "image" ? { ...source, file: map(source.file) } : source;
}

export function checkMemorySize(size: number, sectorSize: SectorSize): void {
  if (Number.isSafeInteger(size) && size > 0 && size % sectorSize === 0) return;
  throw new ConfigError(`a disk in memory needs one or more whole ${sectorSize}-byte sectors, not ${formatExactSize(size)}`);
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
