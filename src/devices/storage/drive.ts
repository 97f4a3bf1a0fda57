import { workerHost } from "#worker-host";
import { ConfigError, errorMessage, GuestError } from "../../base/errors.ts";
import { formatExactSize } from "../../base/size.ts";
import type { DiskFaults } from "./faults.ts";
import type { Namespace } from "../nvme/namespace.ts";
import type { Lun } from "./scsi/lun.ts";
import type { ScsiDisk } from "./scsi/scsi-disk.ts";
import { ScsiDvd } from "./scsi/scsi-dvd.ts";
import type { DrivePlace } from "./controllers.ts";
import { convertDisk, type ConvertOptions } from "../../disk/convert/convert.ts";
import type { OutputFormat } from "../../disk/convert/formats.ts";
import type { ImageSink } from "../../disk/convert/writer.ts";
import { coverage, describeDisk, type DiskDescription } from "../../disk/describe.ts";
import { type Disk, diskSize, levelsOf } from "../../disk/disk.ts";
import { copyChanges } from "../../disk/layers/copy-changes.ts";
import { openDisk } from "../../disk/open.ts";
import { BLANK_DISC, type DiskConfig, imageFileOf, isUrl, keptIn } from "../../disk/spec.ts";

export interface DriveStatus extends DiskDescription {
  lun: number;
  /** A DVD drive without a disc has no levels, and a size of 0. */
  type: "disk" | "dvd";
  readOnly: boolean;
  faults: DiskFaults;
  /** Present for a disk on NVMe: the number of its controller, and the ID of its namespace. */
  nvme?: { controller: number; namespace: number };
}

/** Whether the disk's writes end in memory. A cache only passes them on. */
function isInMemory({ level: { format }, base }: Disk): boolean {
  return format === "cache" && base ? isInMemory(base) : format === "mem" || format === "memdiff";
}

/** One LUN of a machine, and the disk that it owns. The host's changes to it take turns. */
export class Drive {
  readonly number: number;
  /** The disk's configuration. For a DVD drive, it is that of the present disc, or of the last one. */
  config: DiskConfig;
  disk: Disk | undefined;
  readonly lun: Lun<ScsiDisk> | Lun<ScsiDvd> | Namespace;
  readonly place: DrivePlace;
  readonly #closing = new AbortController();
  /** The disk is closed, and is opened again when it is needed. */
  #released = false;
  /** The error of the first guest write that did not reach its file. That data is lost for good. */
  #loss: Error | undefined;
  #lastTurn: Promise<unknown> = Promise.resolve();

  constructor(place: DrivePlace, number: number, config: DiskConfig, disk: Disk) {
    const { bus, controller, lun } = place;
    this.number = number;
    this.config = config;
    this.disk = disk;
    this.lun = config.dvd && bus === "scsi" ? controller.attachDvd(lun, disk) : controller.attach(lun, disk);
    this.lun.unit.onWriteFailure = (error) => this.#noteLoss(error);
    this.place = place;
  }

  /** Whether the guest's writes outlast the machine. */
  get writesToFile(): boolean {
    const { disk } = this;
    return disk !== undefined && !disk.readOnly && !isInMemory(disk);
  }

  /** The names of the files that the disk is made of. */
  get fileNames(): string[] {
    return this.disk ? levelsOf(this.disk).flatMap(({ level }) => level.name ?? []) : [];
  }

  /** The disk as a new machine would be given it. An empty DVD drive gets a blank disc, since a drive cannot be spelled without one. */
  get presentConfig(): DiskConfig {
    const { disk, number: lun } = this;
    if (!disk) return { ...BLANK_DISC, lun };
    const source = this.config.source.kind === "mem" ? { ...this.config.source, size: diskSize(disk) } : this.config.source;
    return { ...this.config, source, lun, neighbours: undefined, rebase: undefined };
  }

  status(): DriveStatus {
    const { disk, config, place } = this;
    return {
      lun: this.number,
      type: config.dvd ? "dvd" : "disk",
      readOnly: disk?.readOnly ?? true,
      ...(disk ? describeDisk(disk, config.dvd ?? false) : { size: 0, sectorSize: 0, levels: [] }),
      faults: this.lun.faults,
      ...(place.bus === "nvme" && {
        nvme: { controller: place.controller.identity.number, namespace: place.controller.namesOf(place.lun).id },
      }),
    };
  }

  resize(size: number, shrink: boolean): Promise<void> {
    return this.withDisk(async (disk) => {
      const refuse = (reason: string): never => {
        throw new ConfigError(`cannot resize LUN ${this.number} to ${formatExactSize(size)}: ${reason}`);
      };
      if (disk.readOnly) refuse("it is read-only");
      if (size === 0 || size % disk.sectorSize !== 0) refuse(`that is not whole ${disk.sectorSize}-byte sectors`);
      if (size < diskSize(disk) && !shrink) refuse("that would lose the end of the disk, and shrinking was not asked for");
      await disk.resize(size / disk.sectorSize);
      this.place.controller.resized(this.place.lun);
    });
  }

  changeDisc(config: DiskConfig | undefined): Promise<void> {
    return this.#inTurn(async () => {
      const { unit } = this.lun;
      if (!(unit instanceof ScsiDvd)) throw new ConfigError(`LUN ${this.number} is not a DVD drive`);
      const disc = config && (await openDisk(config, workerHost));
      const old = this.#released ? undefined : this.disk;
      const oldFiles = this.fileNames;
      await this.lun.whileIdle(async () => unit.change(disc));
      this.config = config ?? this.config;
      this.disk = disc;
      this.#released = false;
      await old?.close();
      workerHost.guard?.forgetFiles(oldFiles);
    });
  }

  copyToLayer(name: string): Promise<void> {
    return this.withDisk(async (disk) => {
      const layer = await openDisk({ ...this.config, source: keptIn(name, this.config.source) }, workerHost);
      await copyChanges(disk, layer).finally(() => layer.close());
    });
  }

  /** Writes the disk as an image. The guest's requests to this drive wait meanwhile, so the image shows one moment. */
  convert(format: OutputFormat, sink: ImageSink, { onProgress, signal }: Required<ConvertOptions>): Promise<void> {
    const either = AbortSignal.any([signal, this.#closing.signal]);
    return this.withDisk((disk) => convertDisk(disk, format, sink, { onProgress, signal: either }));
  }

  async coverage(cells: number): Promise<number[][]> {
    if (!this.disk) return [];
    return coverage(this.disk, cells).catch(async (error: unknown) => {
      if (!this.#released) throw error;
      // The disk has been released, so open it again to read its images' tables.
      const disk = await openDisk({ ...this.config, readOnly: true }, workerHost);
      return coverage(disk, cells).finally(() => disk.close());
    });
  }

  /** Runs a write or a flush that the firmware makes for the guest. */
  async writing(action: () => Promise<void>): Promise<void> {
    await action().catch((error: unknown) => {
      if (!(error instanceof GuestError)) this.#noteLoss(error);
      throw error;
    });
  }

  /** Like `release` and `close`, it rejects if any write of the guest's has ever failed to reach its file. */
  flush(): Promise<void> {
    return this.#reportingLoss(async () => (this.#released ? undefined : this.disk?.flush()));
  }

  /** Closes the disk so that other machines can open its files, unless that would lose data in memory. The guest must not be running. */
  release(): Promise<void> {
    return this.#inTurn(() =>
      this.#reportingLoss(async () => {
        const { disk } = this;
        if (!disk || this.#released) return;
        const formats = levelsOf(disk).map(({ level }) => level.format);
        const image = imageFileOf(this.config.source);
        // Opening a disc again would put it back in a drive that the guest has emptied.
        const holdsImage = typeof image === "string" && !isUrl(image) && !this.config.dvd;
        const locks = holdsImage || formats.includes("diff") || formats.includes("cache");
        if (!locks || isInMemory(disk) || formats.includes("memdiff")) return disk.flush();
        this.#released = true;
        await disk.close();
      }),
    );
  }

  reopen(): Promise<void> {
    return this.#released ? this.withDisk(async () => undefined) : Promise.resolve();
  }

  /** Closes the disk for good. No request may be in flight, or arrive later. */
  close(): Promise<void> {
    this.#closing.abort(new ConfigError(`the disk at LUN ${this.number} has been closed`));
    return this.#lastTurn.then(() => this.#reportingLoss(async () => (this.#released ? undefined : this.disk?.close())));
  }

  /** Runs `action` with the disk to itself. No guest command and no other change runs meanwhile. */
  withDisk<Result>(action: (disk: Disk) => Promise<Result>): Promise<Result> {
    return this.#inTurn(async () => {
      if (this.#released) {
        this.disk = await openDisk(this.config, workerHost);
        this.#released = false;
        const { unit } = this.lun;
        if (unit instanceof ScsiDvd) unit.change(this.disk);
        else unit.disk = this.disk;
      }
      const { disk } = this;
      if (!disk) throw new ConfigError(`the DVD drive at LUN ${this.number} is empty`);
      return this.lun.whileIdle(() => action(disk));
    });
  }

  #noteLoss(cause: unknown): void {
    if (this.writesToFile) this.#loss ??= new Error(`the disk at LUN ${this.number} has lost writes: ${errorMessage(cause)}`, { cause });
  }

  async #reportingLoss(action: () => Promise<void>): Promise<void> {
    await this.writing(action).catch((error: unknown) => Promise.reject(this.#loss ?? error));
    if (this.#loss) throw this.#loss;
  }

  #inTurn<Result>(action: () => Promise<Result>): Promise<Result> {
    const turn = this.#lastTurn.then(() => (this.#closing.signal.throwIfAborted(), action()));
    this.#lastTurn = turn.catch(() => undefined);
    return turn;
  }
}
