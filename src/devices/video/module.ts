import * as z from "zod";
import { ConfigError } from "../../base/errors.ts";
import { defineOption, type OptionValues } from "../../base/option.ts";
import { outputPath } from "../../disk/input.ts";
import { defineModule, inFolder } from "../module.ts";
import { vmbus } from "../vmbus/module.ts";
import { screenApi, ScreenPart } from "./api.ts";
import type { VideoDevice } from "./device.ts";
import { DEFAULT_SIZE, framebufferOf, parseSize, spellScreenSize } from "./sizes.ts";

const options = {
  video: defineOption({
    kind: "switch",
    optionalValue: "WIDTHxHEIGHT",
    help: `give the machine a screen, a keyboard and a mouse, where the screen starts at this size or at ${DEFAULT_SIZE}`,
    saved: true,
    schema: z
      .union([z.boolean(), z.string()], "must be true, false or a size, like 1280x720")
      .transform((value) => (typeof value === "string" ? spellScreenSize(parseSize(value)) : value))
      .optional(),
  }),
  screenshot: defineOption({
    kind: "text",
    value: "file",
    help: "give the machine a screen, and write that to this PNG file when the machine is stopped",
    only: "flag",
    atRestore: true,
    schema: outputPath.optional(),
  }),
};
export type VideoOptions = OptionValues<typeof options>;

/** The keyboard and the mouse come with the screen, and have no option of their own. */
export function hasVideo(values: object): boolean {
  return Boolean((values as VideoOptions).video);
}

export function lacks(device: string): string {
  return `the machine has no ${device}: start it with the option video`;
}

/** Hyper-V's synthetic video. */
export const video = defineModule({
  name: "video",
  code: inFolder<VideoDevice>("video"),
  needs: [vmbus],
  options,
  complete(values) {
    if (values.screenshot !== undefined && !values.video) throw new ConfigError("a screenshot needs a screen, and this machine has none");
    return {};
  },
  isPresent: hasVideo,
  missing: lacks("screen"),
  framebuffer: (values) => framebufferOf(values.video),
  part: () => new ScreenPart(),
  api: screenApi,
});
