import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { decode } from "fast-png";
import type { Machine } from "../../src/index.ts";

const SCREENSHOTS = join(import.meta.dirname, "../../build/screenshots");

export function pictureOf(png: Uint8Array) {
  const { width, height, data } = decode(png);
  const colourAt = (index: number) => (data[index * 4] << 16) | (data[index * 4 + 1] << 8) | data[index * 4 + 2];
  return {
    width,
    height,
    /** As 0xRRGGBB. */
    at: (x: number, y: number) => colourAt(y * width + x),
    count(colour: number) {
      let count = 0;
      for (let index = 0; index < width * height; index++) if (colourAt(index) === colour) count++;
      return count;
    },
  };
}

export async function screenOf(vm: Machine) {
  return pictureOf(await vm.screen.capture());
}

/** Keeps the screen in build/screenshots, for a person to look at. */
export async function keepScreen(vm: Machine, name: string) {
  mkdirSync(SCREENSHOTS, { recursive: true });
  writeFileSync(join(SCREENSHOTS, `${name}.png`), await vm.screen.capture());
}
