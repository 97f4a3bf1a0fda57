import { ConfigError } from "../../../base/errors.ts";
import { type Guid, guidToBytes } from "../../../base/guid.ts";
import { byKey, type InspectNode } from "../../../base/inspect.ts";
import type { Disk } from "../../../disk/disk.ts";
import { MAX_LUN } from "../../../disk/spec.ts";
import type { GuestMemory } from "../../../memory/guest-memory.ts";
import type { Channel } from "../../../vmbus/channel.ts";
import type { Bus, Offer, VmbusDevice } from "../../../vmbus/device.ts";
import type { LogicalUnit } from "../scsi/logical-unit.ts";
import { Lun } from "../scsi/lun.ts";
import { Sense } from "../scsi/protocol.ts";
import { ScsiDisk } from "../scsi/scsi-disk.ts";
import { ScsiDvd } from "../scsi/scsi-dvd.ts";
import { SCSI_CLASS_ID } from "./protocol.ts";
import { StorageSession } from "./session.ts";
import { storageDecoder } from "./trace.ts";

/** Fixed, so that a guest's names for its disks are the same at every start. */
const DEFAULT_INSTANCE_ID = "7ab7150e-5c51-4c0d-9d15-3f8a6b21c4e0";
/** The first byte of a locally assigned NAA name. */
const NAA_LOCAL = 0x30;

/**
 * A synthetic SCSI controller with one target. Its disks belong to the caller, who closes them. A running guest
 * is told of every change.
 */
export class StorageController implements VmbusDevice {
  readonly offer: Offer;
  readonly decoder = storageDecoder;
  readonly #memory: GuestMemory;
  readonly #luns = new Map<number, Lun>();
  readonly #counts = { requests: 0, resets: 0, badPackets: 0 };
  #bus: Bus | undefined;
  /** The latest session. It may be closed and still have I/O in flight. */
  #session: StorageSession | undefined;

  constructor({ memory, instanceId = DEFAULT_INSTANCE_ID }: { memory: GuestMemory; instanceId?: Guid }) {
    this.#memory = memory;
    this.offer = { name: "storvsp", classId: SCSI_CLASS_ID, instanceId };
  }

  /** Whether a driver has the channel open. */
  get inUse(): boolean {
    return this.#session?.closed === false;
  }

  get luns(): ReadonlyMap<number, Lun> {
    return this.#luns;
  }

  attach(lun: number, disk: Disk): Lun<ScsiDisk> {
    return this.#add(lun, (id) => new ScsiDisk(disk, id));
  }

  attachDvd(lun: number, disc: Disk | undefined): Lun<ScsiDvd> {
    return this.#add(lun, (id) => new ScsiDvd(disc, id));
  }

  /** Attaches a unit that is neither a `Disk` nor a disc, such as one that the paravisor relays. */
  attachUnit<Unit extends LogicalUnit>(lun: number, create: (id: Uint8Array) => Unit): Lun<Unit> {
    return this.#add(lun, create);
  }

  /** Resolves once nothing is in flight on the disk. */
  async detach(number: number): Promise<void> {
    const lun = this.#lun(number);
    this.#luns.delete(number);
    this.#session?.busChanged(number);
    await lun.remove();
  }

  /** Call it when a disk's `sectorCount` has changed. */
  resized(number: number): void {
    this.#lun(number).unit.raiseAttention(Sense.CAPACITY_CHANGED);
    this.#session?.busChanged();
  }

  offered(bus: Bus): void {
    this.#bus = bus;
  }

  open(channel: Channel, saved?: Uint8Array): StorageSession {
    for (const { unit } of this.#luns.values()) unit.powerOn();
    const controller = { offer: this.offer, memory: this.#memory, luns: this.#luns, bus: this.#bus, counts: this.#counts };
    this.#session = new StorageSession(controller, channel, saved);
    return this.#session;
  }

  inspect() {
    return {
      instanceId: this.offer.instanceId,
      ...(this.#session?.inspect() ?? { state: "closed" }),
      ...this.#counts,
      luns: byKey(this.#luns),
    } satisfies InspectNode;
  }

  #lun(number: number): Lun {
    const lun = this.#luns.get(number);
    if (!lun) throw new ConfigError(`LUN ${number} has no disk`);
    return lun;
  }

  #add<Unit extends LogicalUnit>(number: number, create: (id: Uint8Array) => Unit): Lun<Unit> {
    if (!Number.isInteger(number) || number < 0 || number > MAX_LUN) {
      throw new ConfigError(`a LUN is a number from 0 to ${MAX_LUN}, not ${number}`);
    }
    if (this.#luns.has(number)) throw new ConfigError(`LUN ${number} has a disk already`);
    const lun = new Lun(create(Uint8Array.of(NAA_LOCAL, ...guidToBytes(this.offer.instanceId).subarray(0, 6), number)));
    this.#luns.set(number, lun);
    this.#session?.busChanged();
    return lun;
  }
}
