import type { ScreenSize } from "../../framebuffer.ts";
import { ACCENTS, BOXES, GLYPHS, SHADES, UNKNOWN } from "./glyphs.ts";

type Point = readonly [x: number, y: number];

/** The glyphs' grid, in parts of a cell's width and height. */
const GRID = { left: 3 / 16, column: 5 / 32, top: 1 / 8, row: 3 / 32 };
/** An accent on a capital lies this many rows higher. */
const CAPITAL_LIFT = 1.3;
const MAX_CACHED = 1024;

const cache = new Map<string, Uint8Array>();

function distance([x, y]: Point, [fromX, fromY]: Point, [toX, toY]: Point): number {
  const [dx, dy] = [toX - fromX, toY - fromY];
  const along = Math.min(Math.max(((x - fromX) * dx + (y - fromY) * dy) / (dx * dx + dy * dy || 1), 0), 1);
  return Math.hypot(x - fromX - along * dx, y - fromY - along * dy);
}

/** The character's strokes, with their points in parts of the cell. */
function strokesOf(character: string): Point[][] {
  const edges = Object.keys(BOXES).find((key) => BOXES[key]!.includes(character));
  const ends: Record<string, Point> = { u: [0.5, 0], d: [0.5, 1], l: [0, 0.5], r: [1, 0.5] };
  if (edges) return Array.from(edges, (edge) => [[0.5, 0.5], ends[edge]!]);
  const parse = (glyph: string, lift = 0): Point[][] =>
    (glyph.match(/\d+/g) ?? []).map((stroke) =>
      stroke.match(/../g)!.map(([x, y]): Point => [GRID.left + Number(x) * GRID.column, GRID.top + (Number(y) - lift) * GRID.row]),
    );
  const [base = "", mark = ""] = character.normalize("NFD");
  const isLifted = base !== base.toLowerCase() && mark !== "\u0327";
  return [...parse(GLYPHS[base] ?? UNKNOWN), ...parse(ACCENTS[mark] ?? "", isLifted ? CAPITAL_LIFT : 0)];
}

function draw(character: string, { width, height }: ScreenSize): Uint8Array {
  const coverage = new Uint8Array(width * height).fill(SHADES[character] ?? 0);
  if (character in SHADES) return coverage;
  const pen = Math.round(width / 8);
  // Upright and level strokes cover whole pixels, and so are sharp.
  const snap = (place: number): number => Math.round(place - pen / 2) + pen / 2;
  for (const stroke of strokesOf(character)) {
    const points = stroke.map(([x, y]): Point => [snap(x * width), snap(y * height)]);
    const reach = (pen * (points.length === 1 ? 1.6 : 1) + 1) / 2;
    for (let index = 0; index < coverage.length; index++) {
      const pixel: Point = [(index % width) + 0.5, Math.floor(index / width) + 0.5];
      const nearest = Math.min(...points.map((point, at) => distance(pixel, points[at - 1] ?? point, point)));
      coverage[index] = Math.max(coverage[index]!, Math.round(255 * Math.min(reach - nearest, 1)));
    }
  }
  return coverage;
}

/** How much of each pixel of a cell the character covers, from 0 to 255, row by row. */
export function coverageOf(character: string, cell: ScreenSize): Uint8Array {
  const key = `${cell.width} ${cell.height} ${character}`;
  if (cache.size >= MAX_CACHED) cache.clear();
  if (!cache.has(key)) cache.set(key, draw(character, cell));
  return cache.get(key)!;
}
