import * as z from "zod";
import { toDotPath } from "zod/v4/core";
import { locate } from "#locate";
import { ConfigError } from "../../base/errors.ts";
import { parseSize } from "../../base/size.ts";
import type { DiskFaults } from "./faults.ts";
import { OUTPUT_FORMATS, type OutputFormat } from "../../disk/convert/formats.ts";
import { diskConfig, type DiskInput, diskInput } from "../../disk/input.ts";
import type { DriveStatus } from "./drive.ts";
import { withProgressPort } from "../../base/progress-port.ts";
import type { Storage } from "./device.ts";
import type { Owner } from "../module.ts";

export interface ExportOptions {
  /** The default is "qcow2". A "vhd" is fixed, and a "vhdx" dynamic. Only "vhdx" and "raw" take a disk with 4096-byte sectors. */
  format?: OutputFormat;
  /** If true, the guest freezes its file systems for the export, so that they are clean in the image. It needs hv_vss_daemon. */
  consistent?: boolean;
  /** Reports progress in bytes of the disk. If it throws, the export is cancelled and rejects with that error. */
  onProgress?: (done: number, total: number) => void;
  signal?: AbortSignal;
}

const MAX_LATENCY_MS = 3_600_000;
const MAX_BAD_RANGES = 1024;
const MAX_CELLS = 65_536;

const Faults = z.strictObject({
  latencyMs: z.number().min(0).max(MAX_LATENCY_MS).optional(),
  errors: z
    .array(z.strictObject({ sector: z.int().min(0), count: z.int().min(1), on: z.enum(["read", "write"]).optional() }))
    .max(MAX_BAD_RANGES)
    .optional(),
  dropCompletions: z.int().min(0).optional(),
}) satisfies z.ZodType<DiskFaults>;

function check<Value>(name: string, schema: z.ZodType<Value>, value: unknown): Value {
  const parsed = schema.safeParse(value);
  if (parsed.success) return parsed.data;
  const { path, message } = parsed.error.issues[0]!;
  throw new ConfigError(`${toDotPath([name, ...path])}: ${message}`);
}

/** A machine's drives, by LUN. A running guest notices every change by itself. */
export class MachineDisks {
  readonly #owner: Owner<Storage>;

  /** @internal */
  constructor(owner: Owner<Storage>) {
    this.#owner = owner;
  }

  list(): Promise<DriveStatus[]> {
    return this.#owner.call((storage) => storage.list());
  }

  /** Adds a disk, and returns its LUN: the one that the disk asks for, or else the lowest that is free. */
  async add(disk: DiskInput): Promise<number> {
    const config = diskConfig(check("disk", diskInput, disk));
    return this.#owner.call((storage) => storage.add(config));
  }

  /** Flushes and closes the disk. What the guest has not yet written to it is lost, so unmount it first. */
  remove(lun: number): Promise<void> {
    return this.#owner.call((storage) => storage.remove(lun));
  }

  /** A smaller size loses the end of the disk, and is refused without `shrink`. */
  async resize(lun: number, size: string | number, { shrink = false }: { shrink?: boolean } = {}): Promise<void> {
    const bytes = parseSize(size);
    return this.#owner.call((storage) => storage.resize(lun, bytes, shrink));
  }

  /** Puts another disc in a DVD drive, or with `null` empties it. */
  async changeDisc(lun: number, disc: DiskInput | null): Promise<void> {
    const config = disc === null ? undefined : { ...diskConfig(check("disc", diskInput, disc)), dvd: true };
    return this.#owner.call((storage) => storage.changeDisc(lun, config));
  }

  /** @internal Copies what a drive holds in memory to a new persistent layer on the same base. The drive stays as it is. */
  copyToLayer(lun: number, name: string): Promise<void> {
    return this.#owner.call((storage) => storage.copyToLayer(lun, name));
  }

  /** Replaces the drive's faults. `{}` ends them. */
  async setFaults(lun: number, faults: DiskFaults): Promise<void> {
    const checked = check("faults", Faults, faults);
    return this.#owner.call((storage) => storage.setFaults(lun, checked));
  }

  /** Cuts the disk into equal cells. For each of its levels, gives the share of each cell that it holds, 0 to 1. */
  async coverage(lun: number, cells: number): Promise<number[][]> {
    check("cells", z.int().min(1).max(MAX_CELLS), cells);
    return this.#owner.call((storage) => storage.coverage(lun, cells));
  }

  /** The disk as one image, with its layers merged. The guest's requests to it wait meanwhile. */
  async export(lun: number, options: ExportOptions = {}): Promise<Blob> {
    return (await this.#export(lun, undefined, options))!;
  }

  /** As `export`, but straight to a file: a path in Node, a handle in a browser. A failure leaves the file as it was. */
  async exportTo(lun: number, file: string | URL | FileSystemFileHandle, options: ExportOptions = {}): Promise<void> {
    if (!file) throw new ConfigError("exportTo needs a file");
    await this.#export(lun, typeof file === "string" || file instanceof URL ? locate(file) : file, options);
  }

  async #export(lun: number, target: string | FileSystemFileHandle | undefined, options: ExportOptions): Promise<Blob | undefined> {
    const { onProgress, signal } = options;
    const format = check("format", z.enum(OUTPUT_FORMATS).default("qcow2"), options.format);
    const consistent = check("consistent", z.boolean().default(false), options.consistent);
    signal?.throwIfAborted();
    const following = { signal, onProgress: ([done, all]: [number, number]) => onProgress?.(done, all) };
    return withProgressPort(following, (port) => this.#owner.call((storage) => storage.export(lun, { format, consistent }, target, port)));
  }
}
