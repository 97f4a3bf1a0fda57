import * as z from "zod";
import { toDotPath } from "zod/v4/core";
import { ConfigError } from "../../base/errors.ts";
import { type ImageFile, isUrl } from "../../disk/spec.ts";
import { type FileInput, fileInput, locateFile } from "../disk-input.ts";
import { VolumeSource } from "../open-volume.ts";
import { type MachineConfig, type MachineOptions, parseOptions } from "../options.ts";
import { locateShare } from "../share-input.ts";

export interface ReceiveOptions extends Pick<MachineOptions, "cpu" | "trace" | "timeout" | "onWarning" | "onProgress" | "signal"> {
  /** By LUN, images that are no longer where the saved machine had them. Their content must be the same. */
  disks?: Readonly<Record<number, FileInput>>;
  /** By tag, the same for shared folders. */
  shares?: Readonly<Record<string, VolumeSource>>;
}

export interface RestoreOptions extends ReceiveOptions {
  /**
   * Reads each 2 MiB of memory only when the guest first uses it. Damage then shows late, as a failure of the
   * running machine. It is the default for a URL.
   */
  lazy?: boolean;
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
export interface RestoreConfig {
  cpuWasm: Uint8Array<ArrayBuffer>;
  cpu?: MachineConfig["cpu"];
  trace: boolean;
  disks: Record<number, ImageFile>;
  shares: Record<string, VolumeSource>;
}

export interface SnapshotSource {
  file: string | Blob;
  lazy: boolean;
}

/** Where a saved machine comes from. */
export type RestoreSource = SnapshotSource | { port: MessagePort };

const SAME_AS_START = ["cpu", "trace", "timeout", "onWarning", "onProgress", "signal"] as const;

const Own = z.looseObject(
  {
    disks: z.record(z.string().regex(/^\d+$/), fileInput, "must map LUNs to files").default({}),
    shares: z.record(z.string(), VolumeSource, "must map tags to folders").default({}),
    lazy: z.boolean("must be true or false").optional(),
  },
  "must be an object",
);

function mapValues<From, To>(record: Record<string, From>, map: (value: From) => To): Record<string, To> {
  return Object.fromEntries(Object.entries(record).map(([key, value]) => [key, map(value)]));
}

export interface ParsedRestore {
  config: MachineConfig;
  restore: Omit<RestoreConfig, "cpuWasm">;
  lazy: boolean | undefined;
}

export function parseRestoreOptions(options: unknown): ParsedRestore {
  const parsed = Own.safeParse(options);
  if (!parsed.success) {
    const { path, message } = parsed.error.issues[0]!;
    throw new ConfigError(`${toDotPath(path) || "the options"} ${message}`);
  }
  const { disks, shares, lazy, ...rest } = parsed.data;
  const stray = Object.keys(rest).find((name) => rest[name] !== undefined && !SAME_AS_START.some((known) => known === name));
  if (stray) throw new ConfigError(`a saved machine brings its own configuration, so it cannot be given "${stray}"`);
  const config = parseOptions(Object.fromEntries(SAME_AS_START.map((name) => [name, rest[name]])));
  const cpu = rest.cpu === undefined ? undefined : config.cpu;
  return { config, restore: { cpu, trace: config.trace, disks: mapValues(disks, locateFile), shares: mapValues(shares, locateShare) }, lazy };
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
