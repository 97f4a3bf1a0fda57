// Draws the text console on the screen. Only the pixels are kept, and no characters.

import type { ScreenSize } from "../../framebuffer.ts";
import type { Firmware } from "../firmware.ts";
import { coverageOf } from "./font.ts";
import { type Rectangle, screenOf, type Surface } from "./surface.ts";

/** Every firmware supports this size. It is the only one offered, because a serial line does not report the terminal's real size. */
export const [COLUMNS, ROWS] = [80, 25];

// oxfmt-ignore
const PALETTE = [
  0x000000, 0x0000aa, 0x00aa00, 0x00aaaa, 0xaa0000, 0xaa00aa, 0xaa5500, 0xbbbbbb,
  0x555555, 0x5555ff, 0x55ff55, 0x55ffff, 0xff5555, 0xff55ff, 0xffff55, 0xffffff,
];
const CURSOR_MASK = 0xbbbbbb;

const background = (attribute: number): number => PALETTE[(attribute >> 4) & 7]!;

function blend(from: number, to: number, coverage: number): number {
  const channel = (shift: number): number =>
    Math.round((((from >> shift) & 0xff) * (255 - coverage) + ((to >> shift) & 0xff) * coverage) / 255);
  return (channel(16) << 16) | (channel(8) << 8) | channel(0);
}

/** The cells are as large as the screen allows, and lie in its middle. */
export class ScreenText {
  readonly #globals: Firmware["globals"];
  readonly #surface: Surface;
  readonly #size: ScreenSize;
  readonly #cell: ScreenSize;

  static of(fw: Firmware): ScreenText | undefined {
    const screen = screenOf(fw);
    fw.host.screen?.expectChange();
    return screen && new ScreenText(fw, screen.surface, screen.size);
  }

  private constructor({ globals }: Firmware, surface: Surface, size: ScreenSize) {
    const width = Math.floor(size.width / COLUMNS);
    this.#globals = globals;
    this.#surface = surface;
    this.#size = size;
    this.#cell = { width, height: Math.min(Math.floor(size.height / ROWS), width * 2) };
  }

  put(character: string, column: number, row: number, attribute: number): void {
    const [paper, ink] = [background(attribute), PALETTE[attribute & 15]!];
    const pixels = Uint32Array.from(coverageOf(character, this.#cell), (coverage) => (coverage ? blend(paper, ink, coverage) : paper));
    this.#surface.write(this.#cells(column, row), pixels);
  }

  clear(attribute: number): void {
    this.#surface.fill({ x: 0, y: 0, ...this.#size }, background(attribute));
  }

  /** Moves the text up by this many rows. */
  scroll(rows: number, attribute: number): void {
    const kept = Math.max(ROWS - rows, 0);
    this.#surface.write(this.#cells(0, 0, COLUMNS, kept), this.#surface.read(this.#cells(0, ROWS - kept, COLUMNS, kept)));
    this.#surface.fill(this.#cells(0, kept, COLUMNS, ROWS - kept), background(attribute));
  }

  showCursor(column: number, row: number): void {
    this.#globals.cursorCell = row * COLUMNS + column;
    this.#invertCursor();
  }

  /** Call this before drawing anything. */
  hideCursor(): void {
    this.#invertCursor();
    this.#globals.cursorCell = undefined;
  }

  #invertCursor(): void {
    const { cursorCell } = this.#globals;
    if (cursorCell === undefined) return;
    const cell = this.#cells(cursorCell % COLUMNS, Math.floor(cursorCell / COLUMNS) % ROWS);
    const height = Math.round(cell.height / 12);
    const line = { ...cell, y: cell.y + cell.height - 2 * height, height };
    this.#surface.write(
      line,
      this.#surface.read(line).map((pixel) => pixel ^ CURSOR_MASK),
    );
  }

  #cells(column: number, row: number, columns = 1, rows = 1): Rectangle {
    const { width, height } = this.#cell;
    const [left, top] = [(this.#size.width - COLUMNS * width) >> 1, (this.#size.height - ROWS * height) >> 1];
    return { x: left + column * width, y: top + row * height, width: columns * width, height: rows * height };
  }
}
