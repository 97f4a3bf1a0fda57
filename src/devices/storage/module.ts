import * as z from "zod";
import type { Guid } from "../../base/guid.ts";
import { defineOption, guidInput, type OptionValues, switchOption } from "../../base/option.ts";
import { diskConfig, type DiskInput, diskInput, diskInputOf } from "../../disk/input.ts";
import type { DiskConfig } from "../../disk/spec.ts";
import { defineModule, inFolder } from "../module.ts";
import { nvme } from "../nvme/module.ts";
import { paravisor } from "../paravisor/module.ts";
import { vmbus } from "../vmbus/module.ts";
import { MachineDisks } from "./api.ts";
import type { Storage } from "./device.ts";

export interface StorageApi {
  /** The machine's drives, by LUN. */
  readonly disks: MachineDisks;
}

/** Hyper-V allows this many. */
const MAX_CONTROLLERS = 4;

const options = {
  disks: defineOption<readonly DiskInput[] | undefined, DiskConfig[]>({
    kind: "list",
    textName: "disk",
    value: "disk",
    help: "add a disk: PATH, URL, raw:PATH, mem:SIZE, memdiff:DISK, diff:NAME:DISK or cache:NAME:DISK, then ,ro ,dvd ,nvme or ,lun=N",
    schema: z
      .array(diskInput, "must be a list")
      .default([])
      .transform((disks) => disks.map(diskConfig)),
    toInput: (disks) => disks.map(diskInputOf),
  }),
  nvmeRoot: switchOption({ help: "put a built guest's root disk on NVMe, and boot it from there", saved: true }),
  scsiGuids: defineOption<readonly string[] | undefined, Guid[]>({
    kind: "list",
    textName: "scsi-guid",
    value: "guid",
    help: "give the SCSI controller this GUID; each further one adds a controller, for the next 64 LUNs",
    saved: true,
    schema: z
      .array(guidInput, "must be a list")
      .max(MAX_CONTROLLERS, `must be at most ${MAX_CONTROLLERS} GUIDs`)
      .refine((guids) => new Set(guids).size === guids.length, "must differ from each other")
      .default([]),
  }),
};
export type StorageOptions = OptionValues<typeof options>;

/** The machine's disks and DVD drives, and the SCSI controller that those which are not on NVMe are on. */
export const storage = defineModule({
  name: "storage",
  code: inFolder<Storage>("storage"),
  needs: [vmbus, nvme],
  after: [paravisor],
  options,
  api: (owner): StorageApi => ({ disks: new MachineDisks(owner) }),
});
