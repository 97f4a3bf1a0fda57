import type { GuestMemory } from "../../../memory/guest-memory.ts";
import { PIXEL_SIZE, type ScreenSize } from "../../framebuffer.ts";
import type { Firmware } from "../firmware.ts";

export interface Rectangle extends ScreenSize {
  readonly x: number;
  readonly y: number;
}

/** Rows of pixels in guest memory: the screen, or a loader's buffer. */
export class Surface {
  readonly #memory: GuestMemory;
  readonly #address: number;
  readonly #pitch: number;

  constructor(memory: GuestMemory, address: number, pitch: number) {
    this.#memory = memory;
    this.#address = address;
    this.#pitch = pitch;
  }

  read({ x, y, width, height }: Rectangle): Uint32Array {
    const bytes = new Uint8Array(width * height * PIXEL_SIZE);
    const length = width * PIXEL_SIZE;
    for (let row = 0; row < height; row++) this.#memory.read(this.#at(x, y + row), bytes.subarray(row * length, (row + 1) * length));
    return new Uint32Array(bytes.buffer);
  }

  write({ x, y, width, height }: Rectangle, pixels: Uint32Array): void {
    const length = width * PIXEL_SIZE;
    for (let row = 0; row < height; row++) this.#memory.write(this.#at(x, y + row), new Uint8Array(pixels.buffer, row * length, length));
  }

  fill({ x, y, width, height }: Rectangle, colour: number): void {
    const line = new Uint8Array(new Uint32Array(width).fill(colour).buffer);
    for (let row = 0; row < height; row++) this.#memory.write(this.#at(x, y + row), line);
  }

  #at(x: number, y: number): number {
    return this.#address + y * this.#pitch + x * PIXEL_SIZE;
  }
}

/** The screen in the present graphics mode, if the machine has one. */
export function screenOf({ host: { screen }, globals, memory }: Firmware): { surface: Surface; size: ScreenSize } | undefined {
  const size = screen?.sizes[globals.graphicsMode];
  return size && { surface: new Surface(memory, screen.memory.start, size.width * PIXEL_SIZE), size };
}
