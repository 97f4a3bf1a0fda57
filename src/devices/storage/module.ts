import * as z from "zod";
import { defineOption, type OptionValues } from "../../base/option.ts";
import { diskConfig, type DiskInput, diskInput, diskInputOf } from "../../disk/input.ts";
import type { DiskConfig } from "../../disk/spec.ts";
import { defineModule, inFolder } from "../module.ts";
import { paravisor } from "../paravisor/module.ts";
import { vmbus } from "../vmbus/module.ts";
import { MachineDisks } from "./api.ts";
import type { Storage } from "./device.ts";

export interface StorageApi {
  /** The machine's drives, by LUN. */
  readonly disks: MachineDisks;
}

const options = {
  disks: defineOption<readonly DiskInput[] | undefined, DiskConfig[]>({
    kind: "list",
    textName: "disk",
    value: "disk",
    help: "add a disk: PATH, URL, raw:PATH, mem:SIZE, memdiff:DISK, diff:NAME:DISK or cache:NAME:DISK, then ,ro ,dvd or ,lun=N",
    schema: z
      .array(diskInput, "must be a list")
      .default([])
      .transform((disks) => disks.map(diskConfig)),
    toInput: (disks) => disks.map(diskInputOf),
  }),
};
export type StorageOptions = OptionValues<typeof options>;

/** The SCSI controller, with the machine's disks and DVD drives. */
export const storage = defineModule({
  name: "storage",
  code: inFolder<Storage>("storage"),
  needs: [vmbus],
  after: [paravisor],
  options,
  api: (owner): StorageApi => ({ disks: new MachineDisks(owner) }),
});
