import * as z from "zod";
import { defineOption, guidInput, type Option, type OptionValues } from "../../base/option.ts";
import { defineModule, inFolder } from "../module.ts";
import { storage } from "../storage/module.ts";
import { uefi } from "../uefi/module.ts";
import type { Identity } from "./device.ts";

export const AZURE_ASSET_TAG = "7783-7084-3265-9085-8269-3286-77";
const MAX_TEXT_LENGTH = 255;

function textOption(details: Pick<Option, "help" | "default">): Option<string | undefined, string | undefined> {
  const message = `must be 1 to ${MAX_TEXT_LENGTH} printable ASCII characters`;
  const schema = z
    .string(message)
    .max(MAX_TEXT_LENGTH, message)
    .regex(/^[ -~]+$/, message)
    .optional();
  return { ...details, kind: "text", value: "text", saved: true, schema };
}

const options = {
  uuid: defineOption({
    kind: "text",
    value: "guid",
    help: "give the machine this SMBIOS UUID",
    default: "one of its own, which stays with its kept files",
    saved: true,
    schema: guidInput.optional(),
  }),
  serialNumber: textOption({ help: "give the machine this SMBIOS serial number", default: "one that follows from its UUID" }),
  assetTag: textOption({ help: `give the machine this SMBIOS asset tag; Azure's is ${AZURE_ASSET_TAG}` }),
};
export type IdentityOptions = OptionValues<typeof options>;

/** The UUID, the serial number and the asset tag, by which a guest tells one machine from another. */
export const smbios = defineModule({ name: "smbios", code: inFolder<Identity>("smbios"), needs: [storage], after: [uefi], options });
