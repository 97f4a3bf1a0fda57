import type { Guid } from "../../base/guid.ts";
import { byKey, type InspectNode } from "../../base/inspect.ts";
import { checkState, decodeState, encodeState } from "../../base/saved-state.ts";
import { SCSI_CLASS_ID } from "../../devices/storage/storvsp/protocol.ts";
import { MAX_LUN } from "../../disk/spec.ts";
import type { RingSizes, VmbusClient } from "../../vmbus/client.ts";
import { StorvscDisk } from "./disk.ts";
import { StorvscDriver } from "./driver.ts";
import { StorvscError } from "./errors.ts";
import { VERSIONS } from "./negotiate.ts";
import { type DiskState, ManagerStateSchema } from "./state_pb.ts";

/** Values that take time to make. Callers who ask meanwhile share the one attempt, and a failure is not kept. */
class Shared<Key, Value> {
  readonly ready = new Map<Key, Value>();
  readonly pending = new Map<Key, Promise<Value>>();

  async get(key: Key, make: () => Promise<Value>): Promise<Value> {
    const known = this.ready.get(key) ?? this.pending.get(key);
    if (known) return known;
    const attempt = make();
    this.pending.set(key, attempt);
    try {
      this.ready.set(key, await attempt);
      return await attempt;
    } finally {
      this.pending.delete(key);
    }
  }
}

interface Controller {
  readonly driver: StorvscDriver;
  readonly disks: Shared<number, StorvscDisk>;
}

function restoreDisk(driver: StorvscDriver, saved: DiskState): StorvscDisk {
  const { $typeName: _name, $unknown: _unknown, lun, sectorCount, ...properties } = saved;
  checkState(lun <= MAX_LUN, "a disk's LUN");
  checkState([512, 2048, 4096].includes(properties.sectorSize), "a disk's sector size");
  return new StorvscDisk(driver, lun, { ...properties, sectorCount: Number(sectorCount) });
}

/** One driver for each of the host's controllers, and one disk for each of their LUNs, however many ask. */
export class StorvscManager {
  readonly #client: VmbusClient;
  readonly #rings: RingSizes | undefined;
  readonly #controllers = new Shared<Guid, Controller>();
  readonly #stopping = new AbortController();

  /** @internal */
  constructor(client: VmbusClient, rings?: RingSizes) {
    this.#client = client;
    this.#rings = rings;
  }

  /** The instance IDs of the controllers that the host offers. */
  get controllers(): Guid[] {
    return this.#client.offers.filter(({ classId }) => classId === SCSI_CLASS_ID).map(({ instanceId }) => instanceId);
  }

  /** Returns the driver of the named controller, or else of the first. */
  async driver(controller?: Guid): Promise<StorvscDriver> {
    return (await this.#controller(controller)).driver;
  }

  async disk(lun: number, controller?: Guid): Promise<StorvscDisk> {
    const { driver, disks } = await this.#controller(controller);
    return disks.get(lun, () => StorvscDisk.open(driver, lun));
  }

  /** @internal The disks that have been asked for. */
  openDisks(controller: Guid): StorvscDisk[] {
    return [...(this.#controllers.ready.get(controller)?.disks.ready.values() ?? [])];
  }

  /** @internal Drops a disk that the host has removed. */
  forget(lun: number, controller: Guid): void {
    const disks = this.#controllers.ready.get(controller)?.disks.ready;
    disks?.get(lun)?.forget();
    disks?.delete(lun);
  }

  /** Throws while a request is in flight. The channels stay open, for a manager that restores the state. */
  save(): Uint8Array {
    const drivers = [...this.#controllers.ready].map(([instanceId, { driver, disks }]) => {
      if (!driver.idle) throw new Error(`the driver of controller ${instanceId} cannot be saved with requests in flight`);
      const states = [...disks.ready.values()].map(({ lun, properties }) => ({
        lun,
        ...properties,
        sectorCount: BigInt(properties.sectorCount),
      }));
      return { instanceId, ...driver.agreement, disks: states };
    });
    if (this.#controllers.pending.size > 0) throw new Error("a driver cannot be saved while it starts");
    return encodeState(ManagerStateSchema, { client: this.#client.save(), drivers });
  }

  /** @internal Use this instead of connecting the client. Nothing is negotiated with the host again. */
  restore(state: Uint8Array): void {
    const saved = decodeState(ManagerStateSchema, state);
    this.#client.restore(saved.client);
    for (const { instanceId, version, maxTransfer, disks } of saved.drivers) {
      const offer = this.#client.offers.find((each) => each.instanceId === instanceId);
      const link = offer && this.#client.restoredChannel(offer);
      checkState(link, "a driver's channel");
      checkState(VERSIONS.includes(version) && maxTransfer >= 4096, "a driver's protocol");
      const controller: Controller = { driver: new StorvscDriver(link, this.#client.dma, { version, maxTransfer }), disks: new Shared() };
      for (const disk of disks) controller.disks.ready.set(disk.lun, restoreDisk(controller.driver, disk));
      this.#controllers.ready.set(instanceId, controller);
    }
  }

  /** @internal Another manager has the host now. This one stops, and leaves the channels as they are. */
  abandon(): void {
    this.#client.abandon();
    void this.stop();
  }

  /** Stops every driver, also one that is still starting. */
  async stop(): Promise<void> {
    this.#stopping.abort(new StorvscError("stopped", "the storvsc manager has stopped"));
    const { ready, pending } = this.#controllers;
    await Promise.all([
      ...[...ready.values()].map(({ driver }) => driver.stop()),
      ...[...pending.values()].map((attempt) =>
        attempt.then(
          ({ driver }) => driver.stop(),
          () => undefined,
        ),
      ),
    ]);
  }

  inspect() {
    const controllers = [...this.#controllers.ready].map(([id, { driver }]) => [id, driver] as const);
    return { vmbus: this.#client, drivers: byKey(controllers) } satisfies InspectNode;
  }

  async #controller(instanceId = this.controllers[0] ?? ""): Promise<Controller> {
    const { signal } = this.#stopping;
    signal.throwIfAborted();
    return this.#controllers.get(instanceId, async () => {
      const offer = this.#client.offers.find((each) => each.classId === SCSI_CLASS_ID && each.instanceId === instanceId);
      if (!offer) throw new StorvscError("no-device", `the host offers no storage controller ${instanceId}`.trim());
      const link = await this.#client.open(offer, this.#rings);
      return { driver: await StorvscDriver.start(link, this.#client.dma, signal), disks: new Shared() };
    });
  }
}
