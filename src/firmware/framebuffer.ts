import type { MemoryRange } from "../memory/range.ts";

/** Each pixel is a 32-bit word, with blue in its lowest byte, then green and red. The top byte is unused. */
export const PIXEL_SIZE = 4;

export interface ScreenSize {
  readonly width: number;
  readonly height: number;
}

/** Video memory, and the size of the picture that a boot finds at its start. The rows follow each other without a gap. */
export interface Framebuffer extends ScreenSize {
  readonly memory: MemoryRange;
}
