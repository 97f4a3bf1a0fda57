// The options of a machine that is restored or received. It brings its own configuration, so only a few of a start's options apply.

import * as z from "zod";
import { check } from "../base/check.ts";
import { ConfigError } from "../base/errors.ts";
import { defineOption, type OptionInputs, type OptionTable, schemaOf, switchOption } from "../base/option.ts";
import type { DEBUG_OPTIONS } from "../debug/options.ts";
import { parseShares, shareFields, type ShareInput, type ShareOptions } from "../devices/shares/options.ts";
import { diskConfig, type DiskInput, diskInput, fileInput, locateFile } from "../disk/input.ts";
import { type DiskConfig, isUrl } from "../disk/spec.ts";
import type { SnapshotSource } from "../state/snapshot-reader.ts";
import { type MachineOptions, OPTIONS, OWNER_OPTIONS, type OwnerSettings, pickOptions, SETTINGS, type Settings } from "./options.ts";

/** A share that the user names again at a restore. Whatever options it leaves out stay as they were saved. */
export type NamedShare = ShareOptions & { tag: string };

type DiskInputs = readonly DiskInput[] | Readonly<Record<number, DiskInput>>;
type ShareInputs = readonly ShareInput[] | Readonly<Record<string, ShareInput>>;

function namedDisks(disks: DiskInputs): DiskConfig[] {
  if (Array.isArray(disks)) return disks.map(diskConfig);
  return Object.entries(disks).map(([key, disk]) => {
    const { lun = Number(key), ...config } = diskConfig(disk);
    if (lun !== Number(key)) throw new ConfigError(`the disk for LUN ${key} ends with ,lun=${lun}`);
    return { ...config, lun };
  });
}

function namedShares(shares: ShareInputs): NamedShare[] {
  const inputs = Array.isArray(shares)
    ? shares
    : Object.entries(shares).map(([tag, share]) => ({ tag, ...(shareFields(share) as object) }));
  return parseShares(inputs).map(({ source, tag }, index) => ({ ...(shareFields(inputs[index]) as object), source, tag }));
}

const share = z.custom<ShareInput>();

/** These options have the same flags as at a start. At a restore they only say where the saved machine's files are, and add none. */
const NAMING_OPTIONS = {
  disks: defineOption<DiskInputs | undefined, DiskConfig[]>({
    ...OPTIONS.disks,
    toInput: undefined,
    schema: z
      .union([z.array(diskInput), z.record(z.string().regex(/^\d+$/), diskInput)], "must be a list of disks, or map LUNs to disks")
      .default([])
      .transform(namedDisks),
  }),
  shares: defineOption<ShareInputs | undefined, NamedShare[]>({
    ...OPTIONS.shares,
    toInput: undefined,
    schema: z
      .union([z.array(share), z.record(z.string(), share)], "must be a list of shares, or map tags to shares")
      .default([])
      .transform(namedShares),
  }),
};

/** The options that only a snapshot has. */
export const SNAPSHOT_OPTIONS = {
  lazy: defineOption({
    kind: "switch",
    help: "read the snapshot's memory only as the guest uses it",
    default: "on for a URL",
    schema: z.boolean("must be true or false").optional(),
  }),
  revert: switchOption({ help: "take a disk that has been written since the save back to the snapshot" }),
  discard: switchOption({ help: "restore a copy whose writes to its disks are thrown away" }),
  keepClock: switchOption({ help: "never run a restored guest's clock ahead to make it reseed its random numbers" }),
};

type AtRestore =
  | "cpu"
  | "onPanic"
  | "consoleLog"
  | "screenshot"
  | "trace"
  | "keep"
  | "nvram"
  | "net"
  | "publish"
  | "pcap"
  | keyof typeof OWNER_OPTIONS
  | keyof typeof DEBUG_OPTIONS;

/** The options of `Machine.receive`. */
export interface ReceiveOptions extends Pick<MachineOptions, AtRestore>, OptionInputs<typeof NAMING_OPTIONS> {}
/** The options of `Machine.restore`. */
export interface RestoreOptions extends ReceiveOptions, OptionInputs<typeof SNAPSHOT_OPTIONS> {}

const AT_RESTORE = Object.fromEntries(Object.entries<OptionTable[string]>(OPTIONS).filter(([, { atRestore }]) => atRestore));
const RESTORE_OPTIONS = { ...(AT_RESTORE as Pick<typeof OPTIONS, AtRestore>), ...NAMING_OPTIONS, ...SNAPSHOT_OPTIONS };

/** A restore's options, once they have been checked. They are plain data, which can be posted to a worker. */
export interface RestoreChoices {
  /** The settings that the user gave, which take the place of the saved ones. */
  settings: Partial<Settings>;
  /** A disk without a LUN gets the one that it would get at a start. */
  disks: DiskConfig[];
  shares: NamedShare[];
  keep?: string;
  revert?: boolean;
  discard?: boolean;
  keepClock?: boolean;
}

export interface ParsedRestore {
  owner: OwnerSettings;
  choices: RestoreChoices;
  lazy: boolean | undefined;
}

export function parseRestoreOptions(options: unknown): ParsedRestore {
  const isObject = typeof options === "object" && options !== null;
  const given = isObject ? Object.entries(options).filter(([, value]) => value !== undefined) : [];
  const [stray] = given.find(([name]) => !Object.hasOwn(RESTORE_OPTIONS, name)) ?? [];
  if (stray) throw new ConfigError(`a saved machine brings its own configuration, so it cannot be given "${stray}"`);
  const { disks, shares, keep, lazy, revert, discard, keepClock, ...values } = check(
    schemaOf(RESTORE_OPTIONS),
    isObject ? Object.fromEntries(given) : options,
  );
  if (revert && discard) throw new ConfigError("give revert or discard, not both");
  const isGivenSetting = ([name]: [string, unknown]): boolean => Object.hasOwn(SETTINGS, name) && given.some(([other]) => other === name);
  const settings = Object.fromEntries(Object.entries(values).filter(isGivenSetting));
  return { owner: pickOptions(OWNER_OPTIONS, values), choices: { settings, disks, shares, keep, revert, discard, keepClock }, lazy };
}

export function snapshotSource(snapshot: unknown, lazy: boolean | undefined): SnapshotSource {
  const parsed = fileInput.safeParse(snapshot);
  if (!parsed.success) throw new ConfigError(`a snapshot ${parsed.error.issues[0]!.message}`);
  const located = locateFile(parsed.data);
  const file = located instanceof Uint8Array ? new Blob([located as Uint8Array<ArrayBuffer>]) : located;
  return { file, lazy: lazy ?? (typeof file === "string" && isUrl(file)) };
}
