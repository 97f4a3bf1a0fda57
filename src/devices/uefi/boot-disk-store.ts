// A machine that names no store keeps its UEFI variables with its boot disk, for as long as that disk keeps the guest's writes. This
// file picks the disk, and gets its store ready. It runs in the VMM worker, because only an open disk shows where its writes go.
import { workerHost } from "#worker-host";
import { sha256Hex } from "../../base/sha256.ts";
import { KiB } from "../../base/size.ts";
import { isAllZeros } from "../../disk/buffers.ts";
import { type Disk, levelsOf } from "../../disk/disk.ts";
import { OverlayDisk } from "../../disk/layers/overlay-disk.ts";
import { imageFileOf } from "../../disk/spec.ts";
import { sameBytes } from "../../firmware/nvram/bytes.ts";
import { decodeNvramFile, decodeStore, encodeNvramFile, MAX_FILE_SIZE, type StoreContent } from "../../firmware/nvram/file-format.ts";
import { keyName, type Variable, variableId } from "../../firmware/nvram/variable.ts";
import { FatVolume } from "../../firmware/uefi/fat/volume.ts";
import { diskMedium } from "../../firmware/uefi/medium.ts";
import { volumesOf } from "../../firmware/uefi/volumes.ts";
import type { Drive } from "../storage/drive.ts";
import type { OpenNvramOptions } from "../../firmware/nvram/open-store.ts";

/** Partition tables and the superblocks of common file systems lie within this much of a disk's start. */
const BLANK_PROBE_SIZE = 128 * KiB;

/** The variables that a new store starts with. */
interface Seed {
  template: Uint8Array | undefined;
  /** Whether `template` is the user's `nvramFrom`, and not the Microsoft template. */
  ownTemplate: boolean;
}

interface Candidate {
  /** The layer or the image that the guest's writes reach. A disk that does not persist has none. */
  home: Disk | undefined;
  /** The variables of the highest level that has a store. */
  stored: StoreContent | undefined;
  /** "esp" means that the disk has an EFI system partition. The firmware can boot from a "fat" disk too, but that may only hold data. */
  content: "esp" | "fat" | "blank" | "data";
  /** Whether the disk looks like an installer's medium, as opposed to a system whose changes are thrown away. */
  isMedium: boolean;
}

function layerIdOf(level: Disk): string | undefined {
  return level instanceof OverlayDisk ? level.layerId : undefined;
}

function homeOf(disk: Disk): Disk | undefined {
  const top = levelsOf(disk).find(({ level }) => level.format !== "cache");
  return disk.readOnly || top?.level.name === undefined ? undefined : top;
}

async function storedIn(drive: Drive, disk: Disk): Promise<StoreContent | undefined> {
  const hasPath = typeof imageFileOf(drive.config.source) === "string";
  for (const each of levelsOf(disk)) {
    const { name, format, remote } = each.level;
    const layer = layerIdOf(each);
    if (name === undefined || remote || format === "cache") continue;
    // An image that was given as a File has a name, but no path.
    if (layer === undefined && !(hasPath && workerHost.wholePath(name))) continue;
    const file = await workerHost.nvramPlaces.find(name);
    const stored = file?.content.length ? decodeStore(file.content, file.name) : undefined;
    // The store of a deleted layer says nothing about the one that now has its name.
    if (!stored || (layer && (stored.origin.layer ?? layer) !== layer)) continue;
    // A disk that is made on top of another takes over its variables, but it is a machine of its own.
    return each === homeOf(disk) ? stored : { ...stored, origin: { ...stored.origin, machine: undefined } };
  }
  return undefined;
}

async function contentOf(disk: Disk): Promise<Candidate["content"]> {
  const medium = diskMedium(disk);
  if (isAllZeros(await medium.read(0, Math.min(medium.size, BLANK_PROBE_SIZE)))) return "blank";
  const { hasEsp, volumes } = await volumesOf(medium);
  if (hasEsp) return "esp";
  for (const volume of volumes) {
    if (await FatVolume.open(volume)) return "fat";
  }
  return "data";
}

async function describe(drive: Drive, disk: Disk): Promise<Candidate> {
  return {
    home: homeOf(disk),
    stored: await storedIn(drive, disk),
    // The firmware reports a disk that cannot be read when it comes to boot from it.
    content: await contentOf(disk).catch(() => "data" as const),
    isMedium: drive.config.readOnly || levelsOf(disk).some(({ level }) => level.format === "iso"),
  };
}

/** The disks are in the order of their LUNs. A built guest boots from the first, whatever the others hold. */
function chooseBootDisk(disks: readonly Candidate[], builtGuest: boolean): Candidate | undefined {
  const bootable = disks.find(({ content, stored }) => content === "esp" || (content === "fat" && stored));
  const system = builtGuest ? disks[0] : (bootable ?? disks.find(({ content }) => content === "fat"));
  if (system?.home || system?.stored) return system;
  // The disk that boots first does not persist, so it may be an installer. The variables then belong to the disk that it installs on.
  const persistent = disks.filter(({ home }) => home);
  return (
    disks.find(({ content, stored }) => content === "esp" && stored) ??
    persistent.find(({ content }) => content === "esp") ??
    disks.find(({ stored }) => stored) ??
    persistent.find(({ content }) => content === "blank") ??
    (!system || system.isMedium ? persistent[0] : undefined)
  );
}

/** The key lists come from `added` alone, since keys of two owners must not be mixed. */
function merged(variables: readonly Variable[], added: readonly Variable[]): Variable[] {
  const replaced = new Set(added.map(variableId));
  return [...variables.filter((each) => !keyName(each) && !replaced.has(variableId(each))), ...added];
}

/**
 * The user's own file is applied once, and again whenever it has changed. The Microsoft template is applied to a store without keys,
 * which would otherwise boot with Secure Boot unenforced. A store that lacks only its PK was put in setup mode on purpose.
 */
async function withTemplate(stored: StoreContent, { template, ownTemplate }: Seed): Promise<StoreContent> {
  if (!template) return stored;
  const { variables, origin, tpm } = stored;
  const seed = ownTemplate ? await sha256Hex(template) : origin.seed;
  const applies = ownTemplate ? seed !== origin.seed : !variables.some(keyName);
  if (!applies) return stored;
  const added = decodeStore(template, "the file that the variables start from");
  return { variables: merged(variables, added.variables), origin: { ...origin, seed }, tpm: tpm ?? added.tpm };
}

/** Gives the store that the machine writes, if its boot disk persists, and the variables that it starts with. */
export async function resolveBootDiskStore(
  config: Seed,
  drives: readonly Drive[],
  builtGuest: boolean,
): Promise<Pick<OpenNvramOptions, "file" | "template">> {
  const disks: Candidate[] = [];
  for (const drive of drives) if (drive.disk && !drive.config.dvd) disks.push(await describe(drive, drive.disk));
  const boot = chooseBootDisk(disks, builtGuest);
  if (!boot) return {};
  // When several disks were empty, the first got the store, but the system may have been installed on another.
  const stored =
    boot.stored ?? (builtGuest ? undefined : disks.find(({ content, home, stored }) => home && stored && content === "blank")?.stored);
  const { variables, origin, tpm } = await withTemplate(stored ?? { variables: [], origin: {} }, config);
  const template = encodeNvramFile(variables, { ...origin, layer: boot.home && layerIdOf(boot.home) }, tpm);
  if (!boot.home) return { template };

  const nvram = await workerHost.nvramPlaces.choose(boot.home.level.name!);
  // Decoding refuses variables that no longer fit in a store, before the old ones are replaced.
  decodeNvramFile(template, nvram);
  const file = await workerHost.holdFile(nvram, MAX_FILE_SIZE);
  try {
    if (!sameBytes(file.content, template)) await file.replace(template);
  } finally {
    await file.close();
  }
  return { file: nvram, template };
}
