import * as z from "zod";
import { ConfigError } from "../base/errors.ts";
import { type DiskConfig, isUrl } from "../disk/spec.ts";
import { check } from "../base/check.ts";
import { diskConfig, type DiskInput, diskInput, fileInput, locateFile } from "../disk/input.ts";
import { type MachineConfig, type MachineOptions, parseOptions } from "./options.ts";
import { parseShares } from "../machine/share-input.ts";
import { shareFields, type ShareInput, type ShareOptions } from "../devices/shares/options.ts";

export interface ReceiveOptions extends Pick<MachineOptions, "cpu" | "trace" | "timeout" | "onWarning" | "onProgress" | "signal" | "keep" | "nvram"> {
  /** Names the saved machine's disks again, or says where they are now: a list as at a start, or a disk for each of some LUNs. */
  disks?: readonly DiskInput[] | Readonly<Record<number, DiskInput>>;
  /** The same for its shares: a list as at a start, or a share for each of some tags. */
  shares?: readonly ShareInput[] | Readonly<Record<string, ShareInput>>;
}

export interface RestoreOptions extends ReceiveOptions {
  /**
   * Reads each 2 MiB of memory only when the guest first uses it. Damage then shows late, as a failure of the
   * running machine. It is the default for a URL.
   */
  lazy?: boolean;
  /** Takes each disk that has been written since the save back to the snapshot. Those later writes are lost. */
  revert?: boolean;
  /** Runs a copy whose disks are in memory. No layer or image is written, and the copy's own writes end with it. */
  discard?: boolean;
  /** Never runs the guest's clock ahead. A Linux that has neither an agent nor a generation ID driver may then share random numbers. */
  keepClock?: boolean;
}

export interface MigrationProgress {
  /** Counted from 1. */
  round: number;
  sentBytes: number;
  /** Of memory and disks: what this round has yet to send. */
  pendingBytes: number;
  /** For each 2 MiB of guest memory, how many of its 512 pages that is. */
  pendingPages: Uint16Array;
  /** The percentage of its time that the processor is losing, so that the rounds get shorter. */
  throttle: number;
}

export interface MigrateOptions {
  onProgress?: (progress: MigrationProgress) => void;
  /** Cancels the migration, unless the machine has been handed over. */
  signal?: AbortSignal;
}

export interface MigrationResult {
  /** For how long the guest ran on neither side. */
  blackoutMs: number;
  /** Of copying while the guest ran. */
  rounds: number;
  sentBytes: number;
}

/** What the VMM needs besides the saved machine. */
export interface RestoreConfig extends RestoreChoices {
  cpuWasm: Uint8Array<ArrayBuffer>;
}

/** A restore's options, once they have been checked. */
export interface RestoreChoices {
  cpu?: MachineConfig["cpu"];
  trace: boolean;
  /** A disk without a LUN gets the one that it would get at a start. */
  disks: DiskConfig[];
  shares: NamedShare[];
  keep?: string;
  nvram?: string;
  revert?: boolean;
  discard?: boolean;
  keepClock?: boolean;
}

/** It has only the options that the user gave. The others stay as they were saved. */
export type NamedShare = ShareOptions & { tag: string };

export interface SnapshotSource {
  file: string | Blob;
  lazy: boolean;
}

/** Where a saved machine comes from. */
export type RestoreSource = SnapshotSource | { port: MessagePort };

const SAME_AS_START = ["cpu", "trace", "timeout", "onWarning", "onProgress", "signal"] as const;

const name = z.string("must be the name of a file").min(1, "must be the name of a file").optional();
const flag = z.boolean("must be true or false").optional();

const Own = z.looseObject(
  {
    disks: z.union([z.array(diskInput), z.record(z.string().regex(/^\d+$/), diskInput)], "must be a list of disks, or map LUNs to disks").default([]),
    shares: z.union([z.array(z.unknown()), z.record(z.string(), z.unknown())], "must be a list of shares, or map tags to shares").default([]),
    keep: name,
    nvram: name,
    lazy: flag,
    revert: flag,
    discard: flag,
    keepClock: flag,
  },
  "must be an object",
);

function namedDisks(disks: DiskInput[] | Record<string, DiskInput>): DiskConfig[] {
  if (Array.isArray(disks)) return disks.map(diskConfig);
  return Object.entries(disks).map(([key, disk]) => {
    const { lun = Number(key), ...config } = diskConfig(disk);
    if (lun !== Number(key)) throw new ConfigError(`the disk for LUN ${key} ends with ,lun=${lun}`);
    return { ...config, lun };
  });
}

function namedShares(shares: unknown[] | Record<string, unknown>): NamedShare[] {
  const inputs = Array.isArray(shares) ? shares : Object.entries(shares).map(([tag, share]) => ({ tag, ...(shareFields(share) as object) }));
  return parseShares(inputs).map(({ source, tag }, index) => ({ ...(shareFields(inputs[index]) as object), source, tag }));
}

export interface ParsedRestore {
  config: MachineConfig;
  restore: RestoreChoices;
  lazy: boolean | undefined;
}

export function parseRestoreOptions(options: unknown): ParsedRestore {
  const { disks, shares, keep, nvram, lazy, revert, discard, keepClock, ...rest } = check(Own, options);
  if (revert && discard) throw new ConfigError("give revert or discard, not both");
  const stray = Object.keys(rest).find((name) => rest[name] !== undefined && !SAME_AS_START.some((known) => known === name));
  if (stray) throw new ConfigError(`a saved machine brings its own configuration, so it cannot be given "${stray}"`);
  const config = parseOptions(Object.fromEntries(SAME_AS_START.map((name) => [name, rest[name]])));
  const cpu = rest.cpu === undefined ? undefined : config.cpu;
  const restore = { cpu, trace: config.trace, disks: namedDisks(disks), shares: namedShares(shares), keep, nvram, revert, discard, keepClock };
  return { config, restore, lazy };
}

export function snapshotSource(snapshot: unknown, lazy: boolean | undefined): SnapshotSource {
  const parsed = fileInput.safeParse(snapshot);
  if (!parsed.success) throw new ConfigError(`a snapshot ${parsed.error.issues[0]!.message}`);
  const located = locateFile(parsed.data);
  const file = located instanceof Uint8Array ? new Blob([located as Uint8Array<ArrayBuffer>]) : located;
  return { file, lazy: lazy ?? (typeof file === "string" && isUrl(file)) };
}

export function checkPort(port: unknown): asserts port is MessagePort {
  if (!(port instanceof MessagePort)) throw new ConfigError("a migration needs a MessagePort");
}
