import { PIXEL_SIZE, type ScreenSize } from "../../firmware/framebuffer.ts";
import { LARGEST } from "./sizes.ts";
import type { VideoMemory } from "./video-memory.ts";

/** The right and bottom edges are outside the rectangle. */
export interface Area {
  readonly left: number;
  readonly top: number;
  readonly right: number;
  readonly bottom: number;
}

/** How the picture lies in video memory. The pitch and the offset count bytes. */
export interface Mode extends ScreenSize {
  readonly pitch: number;
  readonly offset: number;
  readonly blank: boolean;
}

/** A pointer that the host draws over the picture. `x` and `y` are those of its top left corner. */
export interface Pointer extends ScreenSize {
  readonly visible: boolean;
  readonly x: number;
  readonly y: number;
  /** Blue, green, red and alpha. */
  readonly pixels: Uint8Array;
}

export const MAX_POINTER_SIDE = 96;
export const NO_POINTER: Pointer = { visible: false, x: 0, y: 0, width: 0, height: 0, pixels: new Uint8Array() };
const OPAQUE = 0xff << 24;

export function plainMode({ width, height }: ScreenSize): Mode {
  return { width, height, pitch: width * PIXEL_SIZE, offset: 0, blank: false };
}

export function isPossibleMode({ width, height, pitch, offset }: Mode, memorySize: number): boolean {
  const fits = width > 0 && width <= LARGEST.width && height > 0 && height <= LARGEST.height && offset + pitch * height <= memorySize;
  return fits && pitch >= width * PIXEL_SIZE && pitch % PIXEL_SIZE === 0 && offset % PIXEL_SIZE === 0;
}

export function isPossiblePointer({ width, height, pixels }: Pointer): boolean {
  return width <= MAX_POINTER_SIDE && height <= MAX_POINTER_SIDE && pixels.length === width * height * PIXEL_SIZE;
}

/** What the screen shows: video memory in a mode, with the pointer on top. */
export class Picture {
  mode: Mode;
  pointer = NO_POINTER;
  readonly memory: VideoMemory;

  constructor(memory: VideoMemory, size: ScreenSize) {
    this.memory = memory;
    this.mode = plainMode(size);
  }

  /** Stores the pixels from `left` to `right` of a row at the same places in `row`, as bytes of red, green, blue and alpha. */
  readRow(y: number, left: number, right: number, row: Int32Array): void {
    const { offset, pitch, blank } = this.mode;
    if (blank) return void row.fill(OPAQUE, left, right);
    const source = this.memory.pixels(offset + y * pitch, right * PIXEL_SIZE);
    for (let x = left; x < right; x++) {
      const pixel = source[x]!;
      row[x] = OPAQUE | ((pixel & 0xff) << 16) | (pixel & 0xff00) | ((pixel >> 16) & 0xff);
    }
    const { pointer } = this;
    if (pointer.visible && y >= pointer.y && y < pointer.y + pointer.height) this.#blendPointer(y, left, right, row);
  }

  /** The whole picture, as bytes of red, green, blue and alpha. */
  read(): Uint8Array {
    const { width, height } = this.mode;
    const pixels = new Int32Array(width * height);
    for (let y = 0; y < height; y++) this.readRow(y, 0, width, pixels.subarray(y * width));
    return new Uint8Array(pixels.buffer);
  }

  #blendPointer(y: number, left: number, right: number, row: Int32Array): void {
    const { x: start, y: top, width, pixels } = this.pointer;
    const channels = new Uint8ClampedArray(row.buffer, row.byteOffset, right * PIXEL_SIZE);
    for (let x = Math.max(left, start); x < Math.min(right, start + width); x++) {
      const from = ((y - top) * width + x - start) * PIXEL_SIZE;
      const alpha = pixels[from + 3]! / 255;
      for (let channel = 0; channel < 3; channel++) {
        const at = x * PIXEL_SIZE + channel;
        channels[at] = channels[at]! * (1 - alpha) + pixels[from + 2 - channel]! * alpha;
      }
    }
  }
}
