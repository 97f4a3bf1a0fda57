import type { MachineOptions } from "../../src/index.ts";
import { splitDemo } from "../demos.ts";

/** A user's own system may print nothing on the console, so on the page it has a screen unless the options say otherwise. */
export function videoOf(options: MachineOptions): MachineOptions["video"] {
  const { video, uefi, secureBoot, nvram, nvramFrom, guest, kernel } = options;
  const bootsDisks = Boolean(uefi || secureBoot || nvram || nvramFrom) && !guest && !kernel;
  return video ?? (guest === "desktop" || (bootsDisks && !splitDemo({ ...options, uefi: true }).demo) || undefined);
}
