import * as z from "zod";
import { ConfigError } from "../../base/errors.ts";
import { defineOption, nameOption, type OptionValues, switchOption } from "../../base/option.ts";
import { fileOption } from "../../disk/input.ts";
import { defineModule, inFolder } from "../module.ts";
import { keyboard } from "../keyboard/module.ts";
import { mouse } from "../mouse/module.ts";
import { rtc } from "../rtc/module.ts";
import { serial } from "../serial/module.ts";
import { storage } from "../storage/module.ts";
import { video } from "../video/module.ts";
import { nvramApi, TemplateReader } from "./api.ts";
import type { UefiDevice } from "./device.ts";

const options = {
  uefi: defineOption({
    kind: "switch",
    help: "boot from the disks through UEFI, with no built guest's root disk unless a guest is named",
    saved: true,
    schema: z.boolean("must be true or false").optional(),
  }),
  secureBoot: switchOption({
    help: "boot through UEFI and enforce Secure Boot, with Microsoft's keys in a store that has none",
    saved: true,
  }),
  nvram: nameOption({
    value: "file",
    help: "boot through UEFI and keep its variables in this file, which is made if it is missing",
    default: "NAME.nvram beside a boot disk that persists",
    atRestore: true,
  }),
  nvramFrom: fileOption({ help: "boot through UEFI, and start a new store of variables from this NVRAM file, which is only read" }),
};
export type UefiOptions = OptionValues<typeof options>;

function impliedUefi({ uefi: asked, secureBoot, nvram, nvramFrom }: UefiOptions): Partial<UefiOptions> {
  const needed = secureBoot || nvram !== undefined || nvramFrom !== undefined;
  if (needed && asked === false) throw new ConfigError("Secure Boot and an NVRAM file need UEFI");
  return { uefi: asked ?? needed };
}

/** The firmware, and its store of variables. src/firmware has its services. */
export const uefi = defineModule({
  name: "uefi",
  code: inFolder<UefiDevice>("uefi"),
  needs: [serial, rtc, storage],
  after: [video, keyboard, mouse],
  options,
  complete: impliedUefi,
  isPresent: (values) => values.uefi === true,
  missing: "the machine has no UEFI, and so no variables",
  isFirmware: true,
  part: (owner) => new TemplateReader(owner),
  api: nvramApi,
});
