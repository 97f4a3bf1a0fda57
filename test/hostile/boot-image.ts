import assert from "node:assert/strict";
import { MiB } from "../../src/base/size.ts";
import { type BootImage, inspectBootImage } from "../../src/loader/boot-image.ts";
import { machineLayout } from "../../src/memory/layout.ts";

export const LAYOUT = machineLayout(128 * MiB);

/** A loader has checked everything before memory changes, so an image that it accepts must load. */
export function checkBootImage(image: BootImage): void {
  for (const { name, start, end, bytes } of image.segments) {
    const inRam = start === end || LAYOUT.ram.some((ram) => start >= ram.start && end <= ram.end);
    assert(Number.isInteger(start) && start + bytes.length <= end && inRam, `the ${name} at ${start}-${end} cannot be loaded`);
  }
  inspectBootImage(image);
}
