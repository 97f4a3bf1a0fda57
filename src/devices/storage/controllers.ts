import { ConfigError } from "../../base/errors.ts";
import { byKey, type InspectNode } from "../../base/inspect.ts";
import type { StorageController } from "./storvsp/controller.ts";

/** Hyper-V's controllers have this many LUNs. */
const LUNS_PER_CONTROLLER = 64;

/** Where the guest finds a drive. */
export interface DrivePlace {
  readonly controller: StorageController;
  readonly lun: number;
}

/** A machine's SCSI controllers. One controller has all the machine's LUNs, and several have 64 each, in turn. */
export class Controllers {
  readonly all: readonly StorageController[];

  constructor(all: readonly StorageController[]) {
    this.all = all;
  }

  place(number: number): DrivePlace {
    const { all } = this;
    const index = all.length === 1 ? 0 : Math.floor(number / LUNS_PER_CONTROLLER);
    const controller = all[index];
    if (controller) return { controller, lun: number - index * LUNS_PER_CONTROLLER };
    throw new ConfigError(
      `there is no LUN ${number}: ${all.length} SCSI controllers have LUNs 0 to ${all.length * LUNS_PER_CONTROLLER - 1}`,
    );
  }

  inspect() {
    const [first, ...others] = this.all;
    const luns = this.all.flatMap(({ luns }, index) =>
      Array.from(luns, ([lun, unit]) => [index * LUNS_PER_CONTROLLER + lun, unit] as const),
    );
    return {
      ...first!.inspect(),
      luns: byKey(new Map(luns)),
      otherControllers: others.length > 0 ? others : undefined,
    } satisfies InspectNode;
  }
}
