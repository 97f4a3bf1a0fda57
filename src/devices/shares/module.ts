import * as z from "zod";
import { defineOption, type OptionValues } from "../../base/option.ts";
import { remoteVolume } from "../../volume/remote.ts";
import type { Volume } from "../../volume/volume.ts";
import { defineModule, inFolder, type Owner } from "../module.ts";
import type { Shares } from "./device.ts";
import { parseShares, type ShareConfig, type ShareInput, shareInputOf } from "./options.ts";

export interface SharesApi {
  /** The files of each share, by its tag. */
  readonly shares: Readonly<Record<string, Volume>>;
}

const options = {
  shares: defineOption<readonly ShareInput[] | undefined, ShareConfig[]>({
    kind: "list",
    textName: "share",
    value: "folder",
    help: "share a folder, at /mnt/TAG in a built guest: DIR or mem:, then ,tag=TAG or ,ro",
    schema: z
      .array(z.custom<ShareInput>(), "must be a list")
      .default([])
      .transform((inputs) => parseShares(inputs)),
    toInput: (configs) => configs.map(shareInputOf),
  }),
};
export type SharesOptions = OptionValues<typeof options>;

function sharesApi(owner: Owner<Shares>, _: unknown, { shares: configs }: SharesOptions): SharesApi {
  const volumeOf = ({ tag, readOnly }: ShareConfig): Volume =>
    remoteVolume((call) => owner.call((device) => device.answer(tag, call)), readOnly);
  return { shares: Object.fromEntries(configs.map((config) => [config.tag, volumeOf(config)])) };
}

/** The folders that the guest shares with the host, each a virtio-fs device. */
export const shares = defineModule({ name: "shares", code: inFolder<Shares>("shares"), options, api: sharesApi });
