import { ConfigError } from "../../base/errors.ts";
import { byKey, type InspectNode } from "../../base/inspect.ts";
import type { Offer } from "../../vmbus/device.ts";
import type { NvmeController } from "../nvme/controller.ts";
import type { Namespace } from "../nvme/namespace.ts";
import type { Lun } from "./scsi/lun.ts";
import type { StorageController } from "./storvsp/controller.ts";

/** Hyper-V's controllers have this many LUNs. */
const LUNS_PER_CONTROLLER = 64;

/** Where the guest finds a drive. */
export type DrivePlace = ScsiPlace | NvmePlace;

export interface ScsiPlace {
  readonly bus: "scsi";
  readonly controller: StorageController;
  readonly lun: number;
}

export interface NvmePlace {
  readonly bus: "nvme";
  readonly controller: NvmeController;
  /** The offer of the controller's PCI bus. */
  readonly offer: Offer;
  /** The controller knows its namespaces by the machine's LUNs. */
  readonly lun: number;
}

/** A machine's SCSI controllers. One controller has all the machine's LUNs, and several have 64 each, in turn. */
export class Controllers {
  readonly all: readonly StorageController[];

  constructor(all: readonly StorageController[]) {
    this.all = all;
  }

  place(number: number): ScsiPlace {
    const { all } = this;
    const index = all.length === 1 ? 0 : Math.floor(number / LUNS_PER_CONTROLLER);
    const controller = all[index];
    if (controller) return { bus: "scsi", controller, lun: number - index * LUNS_PER_CONTROLLER };
    throw new ConfigError(
      `there is no LUN ${number}: ${all.length} SCSI controllers have LUNs 0 to ${all.length * LUNS_PER_CONTROLLER - 1}`,
    );
  }

  isTaken(number: number): boolean {
    return this.all.some(
      ({ luns }, index) =>
        luns.has(number - index * LUNS_PER_CONTROLLER) && (this.all.length === 1 || number < (index + 1) * LUNS_PER_CONTROLLER),
    );
  }

  /** `namespaces` are the machine's other drives, by their LUNs. */
  inspect(namespaces: readonly (readonly [number, Namespace])[]) {
    const [first, ...others] = this.all;
    const luns = this.all.flatMap(({ luns }, index) =>
      Array.from(luns, ([lun, unit]) => [index * LUNS_PER_CONTROLLER + lun, unit] as const),
    );
    return {
      ...first!.inspect(),
      luns: byKey(new Map<number, Lun | Namespace>([...luns, ...namespaces])),
      otherControllers: others.length > 0 ? others : undefined,
    } satisfies InspectNode;
  }
}
