// Checks the disks that the user asks for, and gives each image a layer in the browser for the guest's writes.
import { host } from "#host";
import { ConfigError } from "../src/base/errors.ts";
import { sha256Hex } from "../src/base/sha256.ts";
import { fileName } from "../src/disk/formats/related-files.ts";
import { diskConfig, diskInputOf } from "../src/disk/input.ts";
import { type DiskConfig, type ImageFile, imageFileOf, keptIn, sourceChain } from "../src/disk/spec.ts";
import type { DiskInput, MachineOptions } from "../src/index.ts";
import { missingIn } from "./local-files.ts";

/** At most this much of an image's file name goes into the name of its layer. */
const MAX_NAME_LENGTH = 60;
const SIZE = /^\d+(\.\d+)? ?[KMGT]i?B?$/i;

/** Typed as a disk, "1G" would be taken for a URL. */
export function refuseBareSize(disk: DiskInput): void {
  if (typeof disk !== "string" || !SIZE.test(disk)) return;
  throw new ConfigError(`"${disk}" is a size, not a file. For an empty disk of that size, write mem:${disk.replace(" ", "")}`);
}

/** The names of the persistent layers and caches of a machine. */
export function layersOf({ keep, disks = [] }: MachineOptions): string[] {
  const levels = disks.flatMap((disk) => sourceChain(diskConfig(disk).source));
  return [...(keep === undefined ? [] : [keep]), ...levels.flatMap((level) => ("name" in level ? level.name : []))];
}

/** `wanted`, or the first name like it that is not taken. */
export function freeLayerName(wanted: string, taken: readonly string[]): string {
  let name = wanted;
  for (let number = 2; taken.includes(name); number++) name = `${wanted} ${number}`;
  return name;
}

/**
 * Opens a disk's image, which checks it, and names a layer after its name and its content. The same file therefore finds its layer again,
 * and another file never does. A disk without an image, and a disc, get no name.
 */
export async function layerNameFor(config: DiskConfig, neighbours: readonly ImageFile[] = []): Promise<string | undefined> {
  const source = sourceChain(config.source).find((level) => level.kind === "image");
  if (!source) return undefined;
  const { openImage } = await import("../src/disk/formats/image.ts");
  const image = await openImage({ ...source, sectorSize: config.sectorSize, given: { files: config.files, neighbours } }, host.openFile);
  try {
    if (image.level.format === "iso") return undefined;
    const content = (await image.identity()).map(({ size, sample, whole, choice }) => [size, sample, whole, choice]);
    const hash = await sha256Hex(new TextEncoder().encode(JSON.stringify(content)));
    return `${(fileName(source.file) ?? "image").replace(/[:,]/g, "_").slice(0, MAX_NAME_LENGTH)} ${hash.slice(0, 8)}`;
  } finally {
    await image.close();
  }
}

/** The disks, with a layer over each image that has none and may be written. They are to join `beside`. A bad image rejects. */
export async function withKeptWrites(disks: readonly DiskInput[], beside: MachineOptions = {}): Promise<DiskInput[]> {
  const [missing] = missingIn({ disks });
  if (missing) throw new ConfigError(`choose ${missing} again, or remove that disk`);
  for (const disk of disks) refuseBareSize(disk);
  const configs = disks.map(diskConfig);
  const neighbours = configs.flatMap(({ source }) => imageFileOf(source) ?? []);
  const taken = [...layersOf(beside), ...layersOf({ disks })];
  const kept: DiskInput[] = [];
  for (const [index, config] of configs.entries()) {
    const isBare = sourceChain(config.source).every(({ kind }) => kind === "image" || kind === "cache");
    const name = isBare && !config.readOnly ? await layerNameFor(config, neighbours) : undefined;
    if (name) taken.push(freeLayerName(name, taken));
    kept.push(name ? diskInputOf({ ...config, source: keptIn(taken.at(-1)!, config.source) }) : disks[index]!);
  }
  return kept;
}
