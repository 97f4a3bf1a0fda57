import { ConfigError } from "../../base/errors.ts";
import { MiB } from "../../base/size.ts";
import type { Framebuffer, ScreenSize } from "../../firmware/framebuffer.ts";
import type { MemoryRange } from "../../memory/range.ts";

export const SMALLEST: ScreenSize = { width: 640, height: 480 };
export const LARGEST: ScreenSize = { width: 1920, height: 1200 };
export const DEFAULT_SIZE = "1280x800";
export const USUAL_SIZES = ["640x480", "800x600", "1024x768", "1280x720", "1280x800", "1280x1024", "1600x900", "1920x1080", "1920x1200"];

/** It is at the start of the low MMIO gap, where Linux looks first, and holds the largest picture. */
export const VIDEO_MEMORY: MemoryRange = { start: 0xf800_0000, end: 0xf800_0000 + 10 * MiB };

export function parseSize(text: string): ScreenSize {
  const [width = 0, height = 0] = /^(\d+)x(\d+)$/i.exec(text)?.slice(1).map(Number) ?? [];
  if (width >= SMALLEST.width && width <= LARGEST.width && height >= SMALLEST.height && height <= LARGEST.height) return { width, height };
  throw new ConfigError(`video must be a size from ${spellScreenSize(SMALLEST)} to ${spellScreenSize(LARGEST)}, not "${text}"`);
}

export function spellScreenSize({ width, height }: ScreenSize): string {
  return `${width}x${height}`;
}

export function framebufferOf(video: boolean | string | undefined): Framebuffer {
  return { memory: VIDEO_MEMORY, ...parseSize(typeof video === "string" ? video : DEFAULT_SIZE) };
}

/** The sizes that a guest may choose from. The first is the one that it should prefer. */
export function offeredSizes(preferred: ScreenSize): ScreenSize[] {
  return [...new Set([spellScreenSize(preferred), ...USUAL_SIZES])].map(parseSize);
}
