// A machine's UUID is new unless the machine has files that outlast it. It is then recorded in its store of UEFI variables and in its first
// persistent layer, so that the next machine on those files is the same one to the guest.

import { sha256 } from "@noble/hashes/sha2.js";
import { bytesToHex, utf8ToBytes } from "@noble/hashes/utils.js";
import { workerHost } from "#worker-host";
import { type Guid, guidFromBytes, isGuid, parseGuid } from "../../base/guid.ts";
import type { InspectNode } from "../../base/inspect.ts";
import { checkState, decodeState, encodeState } from "../../base/saved-state.ts";
import { type Disk, writtenLevel } from "../../disk/disk.ts";
import { OverlayDisk } from "../../disk/layers/overlay-disk.ts";
import type { SmbiosValues } from "../../firmware/acpi/tables.ts";
import type { Device, DeviceContext } from "../device.ts";
import { storage } from "../storage/module.ts";
import { uefi } from "../uefi/module.ts";
import type { IdentityOptions } from "./module.ts";
import { IdentityStateSchema } from "./state_pb.ts";

/** A file that can hold the UUID of its machine. */
interface UuidRecord {
  readonly machineUuid: string | undefined;
  recordMachineUuid(uuid: Guid): Promise<void>;
}

/** The result is marked as a UUID of version 8, which is the version for one that is made in a way of one's own. */
function uuidOfPath(path: string): Guid {
  const bytes = sha256(utf8ToBytes(path));
  bytes[7] = (bytes[7]! & 0x0f) | 0x80;
  bytes[8] = (bytes[8]! & 0x3f) | 0x80;
  return guidFromBytes(bytes);
}

/** Hyper-V's serial numbers have 26 digits, in groups of four. */
function serialNumberOf(uuid: Guid): string {
  const digits = BigInt(`0x${bytesToHex(sha256(utf8ToBytes(uuid)))}`).toString();
  return digits.slice(-26).replace(/\d{4}/g, "$&-");
}

export class Identity implements Device {
  readonly #context: DeviceContext<IdentityOptions>;
  #uuid: Guid;

  constructor(context: DeviceContext<IdentityOptions>) {
    this.#context = context;
    this.#uuid = context.options.uuid ?? crypto.randomUUID();
  }

  async openFiles(): Promise<void> {
    const { origin, options } = this.#context;
    if (origin !== "start" || options.uuid) return;
    const records = this.#records();
    const recorded = records.map(({ machineUuid }) => machineUuid).find((uuid) => uuid !== undefined && isGuid(uuid));
    // An image has no place for a UUID, so without another record its path stands for the machine.
    const image = records.length === 0 ? this.#keptDisk()?.level.name : undefined;
    if (recorded) this.#uuid = parseGuid(recorded);
    else if (image) this.#uuid = uuidOfPath(workerHost.wholePath(image) ?? image);
    await this.#record();
  }

  /** A restore may have given the machine a new layer or store. */
  async copyRuns(): Promise<void> {
    if (!this.#context.options.uuid) await this.#record();
  }

  smbios(): SmbiosValues {
    const { serialNumber = serialNumberOf(this.#uuid), assetTag } = this.#context.options;
    return { uuid: this.#uuid, serialNumber, assetTag };
  }

  save(): Uint8Array {
    return encodeState(IdentityStateSchema, { uuid: this.#uuid });
  }

  restore(state: Uint8Array): void {
    const { uuid } = decodeState(IdentityStateSchema, state);
    checkState(isGuid(uuid), "the machine's UUID");
    this.#uuid = parseGuid(uuid);
  }

  inspect() {
    const { uuid, serialNumber, assetTag } = this.smbios();
    return { uuid, serialNumber, assetTag } satisfies InspectNode;
  }

  /** The level that takes the writes of the first disk that persists. */
  #keptDisk(): Disk | undefined {
    const disk = this.#context.need(storage).byLun.find(({ writesToFile }) => writesToFile)?.disk;
    return disk && writtenLevel(disk);
  }

  #records(): UuidRecord[] {
    const [store, disk] = [this.#context.find(uefi)?.keptStore, this.#keptDisk()];
    return [...(store ? [store] : []), ...(disk instanceof OverlayDisk ? [disk] : [])];
  }

  async #record(): Promise<void> {
    for (const record of this.#records()) if (record.machineUuid === undefined) await record.recordMachineUuid(this.#uuid);
  }
}

export function create(context: DeviceContext<IdentityOptions>): Identity {
  return new Identity(context);
}
