import { PAGE_SIZE } from "../../base/size.ts";
import type { ScreenSize } from "../../firmware/framebuffer.ts";
import type { Area, Picture } from "./picture.ts";
import { LARGEST } from "./sizes.ts";

/** Where the picture is shown. */
export interface Surface {
  /** Returns the buffer that `put` takes pixels from, which starts out as zeros. */
  resize(size: ScreenSize): Int32Array;
  put(area: Area): void;
}

export function canvasSurface(canvas: OffscreenCanvas): Surface {
  const context = canvas.getContext("2d", { alpha: false })!;
  let image: ImageData;
  return {
    resize({ width, height }) {
      Object.assign(canvas, { width, height });
      image = new ImageData(width, height);
      return new Int32Array(image.data.buffer);
    },
    put: ({ left, top, right, bottom }) => context.putImageData(image, 0, 0, left, top, right - left, bottom - top),
  };
}

/** Keeps a surface the same as the picture. It reads only what is damaged, and puts only what really differs. */
export class Painter {
  readonly #picture: Picture;
  readonly #surface: Surface;
  /** The damaged part of each row. A row is whole if its right edge is zero. */
  readonly #left = new Uint16Array(LARGEST.height);
  readonly #right = new Uint16Array(LARGEST.height);
  readonly #row = new Int32Array(LARGEST.width);
  #size: ScreenSize | undefined;
  #shown: Int32Array = new Int32Array();

  constructor(picture: Picture, surface: Surface) {
    this.#picture = picture;
    this.#surface = surface;
    this.damageAll();
  }

  damageAll(): void {
    this.#left.fill(0);
    this.#right.fill(LARGEST.width);
  }

  /** The area may reach outside the picture. */
  damage({ left, top, right, bottom }: Area): void {
    const { width, height } = this.#picture.mode;
    const [from, to] = [Math.max(left, 0), Math.min(right, width)];
    if (from >= to) return;
    for (let y = Math.max(top, 0); y < Math.min(bottom, height); y++) {
      this.#left[y] = this.#right[y] === 0 ? from : Math.min(this.#left[y]!, from);
      this.#right[y] = Math.max(this.#right[y]!, to);
    }
  }

  damagePage(page: number): void {
    const { offset, pitch, width } = this.#picture.mode;
    const start = page * PAGE_SIZE - offset;
    this.damage({ left: 0, right: width, top: Math.floor(start / pitch), bottom: Math.ceil((start + PAGE_SIZE) / pitch) });
  }

  /** Returns how many pixels it has put. */
  paint(): number {
    const { width, height } = this.#picture.mode;
    if (width !== this.#size?.width || height !== this.#size.height) {
      this.#size = { width, height };
      this.#shown = this.#surface.resize(this.#size);
      this.damageAll();
    }
    const bands: Area[] = [];
    for (let y = 0; y < height; y++) {
      const changed = this.#right[y] === 0 ? undefined : this.#updateRow(y, width);
      if (!changed) continue;
      const [left, right] = changed;
      const above = bands.at(-1)?.bottom === y ? bands.pop()! : { left, right, top: y };
      bands.push({ left: Math.min(left, above.left), right: Math.max(right, above.right), top: above.top, bottom: y + 1 });
    }
    this.#right.fill(0);
    for (const band of bands) this.#surface.put(band);
    return bands.reduce((sum, { left, top, right, bottom }) => sum + (right - left) * (bottom - top), 0);
  }

  #updateRow(y: number, width: number): [left: number, right: number] | undefined {
    const [row, shown, start] = [this.#row, this.#shown, y * width];
    let [left, right] = [this.#left[y]!, Math.min(this.#right[y]!, width)];
    if (left >= right) return undefined;
    this.#picture.readRow(y, left, right, row);
    while (left < right && row[left] === shown[start + left]) left++;
    while (left < right && row[right - 1] === shown[start + right - 1]) right--;
    shown.set(row.subarray(left, right), start + left);
    return left < right ? [left, right] : undefined;
  }
}
