import { ConfigError } from "../../base/errors.ts";
import { type Guid, guidToBytes } from "../../base/guid.ts";
import { byKey, type InspectNode } from "../../base/inspect.ts";
import type { Disk } from "../../disk/disk.ts";
import { MAX_LUN } from "../../disk/spec.ts";
import type { GuestMemory } from "../../memory/guest-memory.ts";
import type { Channel } from "../../vmbus/channel.ts";
import type { ChannelHandler, Offer, VmbusDevice } from "../../vmbus/device.ts";
import { ScsiDisk } from "../scsi/scsi-disk.ts";
import { SCSI_CLASS_ID } from "./protocol.ts";
import { StorageSession } from "./session.ts";

/** Fixed, so that a guest's names for its disks are the same at every start. */
const DEFAULT_INSTANCE_ID = "7ab7150e-5c51-4c0d-9d15-3f8a6b21c4e0";
/** The first byte of a locally assigned NAA name. */
const NAA_LOCAL = 0x30;

/** A synthetic SCSI controller with one target. Its disks belong to the caller, who closes them. */
export class StorageController implements VmbusDevice {
  readonly offer: Offer;
  readonly #memory: GuestMemory;
  readonly #units = new Map<number, ScsiDisk>();
  /** The latest, which may be closed and still have I/O in flight. */
  #session: StorageSession | undefined;

  constructor({ memory, instanceId = DEFAULT_INSTANCE_ID }: { memory: GuestMemory; instanceId?: Guid }) {
    this.#memory = memory;
    this.offer = { name: "storvsp", classId: SCSI_CLASS_ID, instanceId };
  }

  /** Adds a disk. A running guest is told to look for it. */
  attach(lun: number, disk: Disk): void {
    if (!Number.isInteger(lun) || lun < 0 || lun > MAX_LUN) {
      throw new ConfigError(`a LUN is a number from 0 to ${MAX_LUN}, not ${lun}`);
    }
    if (this.#units.has(lun)) throw new ConfigError(`LUN ${lun} has a disk already`);
    const id = Uint8Array.of(NAA_LOCAL, ...guidToBytes(this.offer.instanceId).subarray(0, 6), lun);
    this.#units.set(lun, new ScsiDisk(disk, id));
    this.#session?.busChanged();
  }

  /** Removes a disk, and gives it back once nothing is in flight on it. */
  async detach(lun: number): Promise<Disk> {
    const unit = this.#units.get(lun);
    if (!unit) throw new ConfigError(`LUN ${lun} has no disk`);
    this.#units.delete(lun);
    this.#session?.busChanged();
    await this.#session?.drained(lun);
    return unit.disk;
  }

  open(channel: Channel): ChannelHandler {
    this.#session = new StorageSession(channel, this.#memory, this.#units);
    return this.#session;
  }

  inspect(): InspectNode {
    return {
      instanceId: this.offer.instanceId,
      ...(this.#session?.inspect() ?? { state: "closed" }),
      luns: byKey(this.#units),
    };
  }
}
