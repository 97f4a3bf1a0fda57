import { workerHost } from "#worker-host";
import { ConfigError } from "../../base/errors.ts";
import { decodeState, encodeState } from "../../base/saved-state.ts";
import { Controllers, type DrivePlace } from "./controllers.ts";
import { Lun } from "./scsi/lun.ts";
import { restoreUnits, saveUnits } from "./scsi/saved-units.ts";
import { IdleUnitsStateSchema } from "./scsi/state_pb.ts";
import type { DiskFaults } from "./faults.ts";
import { StorageController } from "./storvsp/controller.ts";
import { forAll } from "../../disk/completion.ts";
import { BlobSink } from "../../disk/convert/blob-sink.ts";
import type { OutputFormat } from "../../disk/convert/formats.ts";
import type { ImageSink } from "../../disk/convert/writer.ts";
import { isDisc, openDisk } from "../../disk/open.ts";
import { assignLuns, type DiskConfig, imageFileOf, MAX_LUN } from "../../disk/spec.ts";
import type { ImageTarget } from "../../host/host.ts";
import { Drive, type DriveStatus } from "./drive.ts";
import { type Reporter, reportTo } from "../../base/progress-port.ts";
import type { Device, DeviceContext, WriteActivity } from "../device.ts";
import type { Nvme } from "../nvme/device.ts";
import { nvme } from "../nvme/module.ts";
import { paravisor } from "../paravisor/module.ts";
import { vmbus } from "../vmbus/module.ts";
import type { StorageOptions } from "./module.ts";

const PROGRESS_INTERVAL_MS = 100;
/** Node locks the files of disks that open together in one step, which is much faster than one by one. */
const OPENED_AT_ONCE = 32;

/** A machine's drives, and the controllers that they are on. */
export class Storage implements Device {
  /** The backup service sets this. It runs an action while the guest's file systems are frozen. */
  whileFrozen!: (action: () => Promise<void>, signal: AbortSignal) => Promise<void>;
  /** The drives, keyed by LUN. */
  readonly drives = new Map<number, Drive>();
  readonly #controllers: Controllers;
  readonly #nvme: Nvme;
  readonly #initial: readonly DiskConfig[];
  /** Drives that are being opened or closed. */
  readonly #changing = new Map<number, Promise<void>>();
  readonly #reconfigured: () => void;
  #closed = false;

  constructor(controllers: Controllers, nvmeControllers: Nvme, initial: readonly DiskConfig[], reconfigured: () => void) {
    this.#reconfigured = reconfigured;
    this.#controllers = controllers;
    this.#nvme = nvmeControllers;
    this.#initial = initial;
  }

  /** If it fails, `close` still closes the disks that did open. */
  async openFiles(): Promise<void> {
    const configs = this.#initial;
    const neighbours = configs.flatMap(({ source }) => imageFileOf(source) ?? []);
    const placed = assignLuns(configs).map((lun, index) => ({ ...configs[index]!, lun, neighbours }));
    for (let first = 0; first < placed.length; first += OPENED_AT_ONCE) {
      await forAll(placed.slice(first, first + OPENED_AT_ONCE), async (config) => void (await this.add(config)));
    }
  }

  get writeActivity(): WriteActivity {
    const drives = [...this.drives.values()];
    const activity = drives.map(({ lun }) => lun.activity);
    const requests = activity.reduce((sum, lun) => sum + lun.requests, 0);
    return { hasFiles: drives.some((drive) => drive.writesToFile), requests, busy: activity.some(({ busy }) => busy) };
  }

  /** The drives in the order of their LUNs. */
  get byLun(): Drive[] {
    return [...this.drives.values()].sort((a, b) => a.number - b.number);
  }

  list(): DriveStatus[] {
    return this.byLun.map((drive) => drive.status());
  }

  presentOptions(): Partial<StorageOptions> {
    return { disks: this.byLun.map((drive) => drive.presentConfig) };
  }

  /** Opens and attaches a disk, and returns its LUN. */
  async add(config: DiskConfig): Promise<number> {
    if (this.#closed) throw new ConfigError("cannot add a disk: the machine has been stopped");
    const taken = Array.from(new Set([...this.drives.keys(), ...this.#changing.keys()]), (lun) => ({ lun }));
    const lun = assignLuns([...taken, config]).at(-1)!;
    const scsi = config.nvme === undefined ? this.#controllers.place(lun) : undefined;
    if (this.#controllers.isTaken(lun)) throw new ConfigError(`LUN ${lun} has the disk of the kernel's modules`);
    await this.#change(lun, async () => {
      const disk = await openDisk(config, workerHost);
      const attach = (place: DrivePlace): void =>
        void this.drives.set(lun, new Drive(place, lun, isDisc(config, disk) ? { ...config, dvd: true, readOnly: true } : config, disk));
      if (scsi) return attach(scsi);
      try {
        await this.#nvme.add(config.nvme!, (controller, offer) => attach({ bus: "nvme", controller, offer, lun }));
      } catch (error) {
        await disk.close();
        throw error;
      }
    });
    return lun;
  }

  async remove(lun: number): Promise<void> {
    const drive = this.#drive(lun);
    this.drives.delete(lun);
    await this.#change(lun, async () => {
      const { bus, controller, lun: there } = drive.place;
      await (bus === "nvme" ? this.#nvme.remove(controller.identity.number, there) : controller.detach(there));
      await drive.close().finally(() => workerHost.guard?.forgetFiles(drive.fileNames));
    });
  }

  resize(lun: number, size: number, shrink: boolean): Promise<void> {
    return this.#drive(lun).resize(size, shrink).then(this.#reconfigured);
  }

  changeDisc(lun: number, config: DiskConfig | undefined): Promise<void> {
    return this.#drive(lun).changeDisc(config).finally(this.#reconfigured);
  }

  copyToLayer(lun: number, name: string): Promise<void> {
    return this.#drive(lun).copyToLayer(name);
  }

  setFaults(lun: number, faults: DiskFaults): void {
    this.#drive(lun).lun.faults = faults;
  }

  async coverage(lun: number, cells: number): Promise<number[][]> {
    return this.#drive(lun).coverage(cells);
  }

  /** Progress goes to `port` as [done, total], and the owner can cancel the export through it. */
  export(
    lun: number,
    { format, consistent }: { format: OutputFormat; consistent: boolean },
    target: ImageTarget | undefined,
    port: MessagePort,
  ): Promise<Blob | undefined> {
    return reportTo(port, async ({ onProgress: report, signal, confirm }: Reporter<[number, number]>) => {
      let reported = -Infinity;
      const onProgress = (done: number, total: number): void => {
        if (done < total && performance.now() - reported < PROGRESS_INTERVAL_MS) return;
        reported = performance.now();
        report([done, total]);
      };
      const drive = this.#drive(lun);
      const produce = (sink: ImageSink): Promise<void> => {
        const convert = (): Promise<void> => drive.convert(format, sink, { onProgress, signal });
        return (consistent ? this.whileFrozen(convert, signal) : convert()).then(confirm);
      };
      if (target !== undefined) return void (await this.writeOutput(target, produce));
      const sink = new BlobSink();
      await produce(sink);
      return sink.toBlob();
    });
  }

  /** Writes a snapshot or an image, and refuses a target that is one of the disks' files. For a path, Node's host makes that check. */
  async writeOutput(target: ImageTarget, produce: (sink: ImageSink) => Promise<void>): Promise<void> {
    if (typeof target !== "string") {
      // A `File` does not tell where it lies, so these three properties are all that a browser can compare.
      const { name, size, lastModified } = await target.getFile().catch(() => new File([], ""));
      const inputs = [...this.drives.values()].flatMap(({ config }) => [imageFileOf(config.source), ...(config.files ?? [])]);
      if (inputs.some((file) => file instanceof File && file.name === name && file.size === size && file.lastModified === lastModified)) {
        throw new ConfigError(`cannot write ${name}: it is in use as a disk`);
      }
    }
    await workerHost.writeImage(target, produce);
  }

  /** The guest has ended, and its owner may never call `close`. So the drives release their files until the next boot. */
  async flush(): Promise<void> {
    // A guest that crashed has left the controller open, and perhaps requests in its ring.
    await this.#forEachDrive((drive) => (drive.place.controller.inUse ? drive.flush() : drive.release()));
  }

  /** Flushes every drive that writes to a file. The flush also notices if a file has been deleted. */
  checkKept(): Promise<void> {
    return this.#forEachDrive(async (drive) => (drive.writesToFile ? drive.flush() : undefined));
  }

  /** Runs `action` when no drive has a command running, and holds new ones back from this turn on. */
  whileIdle<Result>(action: () => Promise<Result>): Promise<Result> {
    const result: Promise<Result> = Promise.all(
      Array.from(
        this.drives.values(),
        ({ lun }) => new Promise<void>((idle) => void lun.whileIdle(() => (idle(), Promise.allSettled([result])))),
      ),
    ).then(action);
    return result;
  }

  release(): Promise<void> {
    return this.#forEachDrive(async (drive) => (drive.writesToFile ? drive.release() : undefined));
  }

  reclaim(): Promise<void> {
    return this.beforeBoot();
  }

  beforeBoot(): Promise<void> {
    return this.#forEachDrive((drive) => drive.reopen());
  }

  async close(): Promise<void> {
    this.#closed = true;
    await Promise.allSettled(this.#changing.values());
    await this.#forEachDrive((drive) => drive.close());
  }

  /** A persistent reservation, or an open tray, lasts while the guest has no driver too. */
  save(): Uint8Array {
    return encodeState(IdleUnitsStateSchema, { units: saveUnits(this.#idleLuns()) });
  }

  restore(state: Uint8Array): void {
    restoreUnits(this.#idleLuns(), decodeState(IdleUnitsStateSchema, state).units);
  }

  inspect() {
    return this.#controllers.inspect(this.byLun.flatMap(({ number, lun }) => (lun instanceof Lun ? [] : [[number, lun] as const])));
  }

  #idleLuns(): Map<number, Lun> {
    return new Map(
      this.byLun.flatMap(({ number, lun, place }) => (lun instanceof Lun && !place.controller.inUse ? [[number, lun] as const] : [])),
    );
  }

  #drive(lun: number): Drive {
    const drive = this.drives.get(lun);
    if (!drive) throw new ConfigError(`LUN ${lun} has no disk`);
    return drive;
  }

  async #change(lun: number, action: () => Promise<void>): Promise<void> {
    const change = action();
    this.#changing.set(lun, change);
    await change.finally(() => {
      this.#changing.delete(lun);
      this.#reconfigured();
    });
  }

  /** One drive's failure does not keep the others from their turn. */
  async #forEachDrive(action: (drive: Drive) => Promise<void>): Promise<void> {
    await forAll([...this.drives.values()], action);
  }
}

export function create({ partition, options, origin, machine, need, find }: DeviceContext<StorageOptions>): Storage {
  // A paravisor offers itself to the guest in the controller's place.
  const relayed = find(paravisor)?.controller;
  const instanceIds = options.scsiGuids.length > 0 ? options.scsiGuids : [undefined];
  const controllers = relayed
    ? [relayed]
    : instanceIds.map((instanceId) => new StorageController({ memory: partition.memory, instanceId }));
  if (!relayed) for (const controller of controllers) need(vmbus).offer(controller);
  // The initramfs looks for this disk at the last LUN, where it does not change the names of the user's disks.
  if (machine.modulesDisk) controllers[0]!.attach(MAX_LUN, machine.modulesDisk);
  // A restore adds the drives itself, since it checks each against the saved machine.
  return new Storage(new Controllers(controllers), need(nvme), origin === "start" ? options.disks : [], machine.reconfigured);
}
