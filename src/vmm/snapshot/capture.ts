// Saving and migrating share this code. It copies a machine, and brings the copy up to date until it is exact.

import { create } from "@bufbuild/protobuf";
import type { Halt } from "../../base/halt.ts";
import { SavedStateError } from "../../base/saved-state.ts";
import { diskSize } from "../../disk/disk.ts";
import { OverlayDisk } from "../../disk/layers/overlay-disk.ts";
import type { Partition } from "../../hv/partition.ts";
import { createPacker, keeping, type Packer } from "../../state/data.ts";
import { PageTracker } from "../../state/pages.ts";
import type { RecordBody } from "../../state/record.ts";
import { SectorTracker } from "../../state/sectors.ts";
import { type State, StateSchema, Writes } from "../../state/snapshot_pb.ts";
import type { Drive } from "../../devices/storage/drive.ts";
import type { Hardware } from "../hardware.ts";
import type { Blueprint } from "../blueprint.ts";
import { net } from "../../devices/net/module.ts";
import { storage } from "../../devices/storage/module.ts";
import { whileAtRest } from "./at-rest.ts";
import { writesOf } from "./saved-drive.ts";

/** The parts of a machine that copying it needs. */
export interface Original {
  readonly blueprint: Blueprint;
  readonly partition: Partition;
  readonly hardware: Hardware;
  /** Why the guest has ended, if it has. */
  readonly halt: Halt | undefined;
  /**
   * Runs `action` with the processor stopped, without changing the state that the user sees. `wasPaused` says whether that is "paused".
   * It rejects if the guest has ended, unless `orCrashed` is set and the machine is "crashed".
   */
  whilePaused<Result>(action: (wasPaused: boolean) => Promise<Result>, options?: { orCrashed: boolean }): Promise<Result>;
  /** Ends this machine for good, because the guest now runs elsewhere. Call it from within `whilePaused`. */
  retire(): void;
}

/** The final changes and the devices' state, all taken at one moment. */
export interface Moment {
  readonly changes: readonly RecordBody[];
  readonly state: State;
}

export class Capture {
  readonly drives: readonly Drive[];
  /** What is behind each NIC. */
  readonly nics: string[];
  readonly pages: PageTracker;
  readonly packer: Packer;
  readonly #original: Original;
  readonly #sectors: SectorTracker[];
  readonly #shapes: unknown[];

  /** A snapshot is compressed, and copies its drives separately once they are idle. A migration tracks writes to the disks in memory. */
  constructor(original: Original, kind: "snapshot" | "migration") {
    this.#original = original;
    this.packer = createPacker(kind === "snapshot");
    this.drives = [...original.hardware.need(storage).drives.values()];
    this.nics = original.hardware.need(net).nics;
    this.pages = new PageTracker(original.partition.memory);
    this.#sectors = this.drives.flatMap(({ number, disk }) => {
      const followed = kind === "migration" && writesOf(disk) === Writes.MEMORY;
      return followed && disk instanceof OverlayDisk ? [new SectorTracker(number, disk)] : [];
    });
    this.#shapes = this.#driveShapes();
  }

  get pendingBytes(): number {
    return this.#sectors.reduce((total, tracker) => total + tracker.pendingBytes, this.pages.pendingBytes);
  }

  /** Notes what has changed. A running processor must flush its TLB before `changes` are taken. */
  collect(): void {
    this.pages.collect();
    for (const tracker of this.#sectors) tracker.collect();
  }

  /** Yields the changes that `collect` has noted, and copies each only when it is asked for. A record is valid until the next. */
  *changes(pack: Packer = this.packer): Generator<RecordBody> {
    for (const value of this.pages.take(pack)) yield { case: "pages", value };
    for (const tracker of this.#sectors) {
      for (const value of tracker.take(pack)) yield { case: "sectors", value };
    }
  }

  /**
   * With the processor paused, brings the devices to rest and takes the last of the copy. Until `use` ends, no
   * command reaches a disk, so the files stay as they were at that moment.
   */
  finish<Result>(use: (moment: Moment) => Promise<Result>): Promise<Result> {
    const { hardware } = this.#original;
    return whileAtRest(this.#original, () => {
      const moment = this.#take();
      return hardware.need(storage).whileIdle(() => hardware.each("checkKept").then(() => use(moment)));
    });
  }

  close(): void {
    for (const tracker of this.#sectors) tracker.close();
  }

  /** This method is synchronous, so nothing can change between its first step and its last. */
  #take(): Moment {
    const { partition, hardware } = this.#original;
    const shapes = this.#driveShapes();
    if (shapes.length !== this.#shapes.length || shapes.some((shape, index) => shape !== this.#shapes[index])) {
      throw new SavedStateError("a disk was added, removed or resized while the machine was being copied");
    }
    if (hardware.need(net).nics.join("\n") !== this.nics.join("\n")) {
      throw new SavedStateError("a NIC was added or removed while the machine was being copied");
    }
    const devices = Object.entries(hardware.devices).flatMap(([name, device]) => (device.save ? [[name, device.save()] as const] : []));
    const state = create(StateSchema, { partition: partition.save(), devices: Object.fromEntries(devices) });
    this.collect();
    return { changes: [...this.changes(keeping(this.packer))], state };
  }

  #driveShapes(): unknown[] {
    return [...this.#original.hardware.need(storage).drives.values()].flatMap((drive) => [
      drive,
      drive.disk,
      drive.disk && diskSize(drive.disk),
    ]);
  }
}
