import type { VNode } from "preact";
import type { DiskLevel, DriveStatus, Machine } from "../../../src/index.ts";
import { formatCompact } from "../../format.ts";
import { usePolled } from "../../hooks.ts";

const INTERVAL_MS = 1000;
const COLUMNS = 48;
const ROWS = 6;
const CELL = 10;
const SHADES = 3;

const LAYERS: Partial<Record<DiskLevel["format"], { label: string; color: string }>> = {
  mem: { label: "In memory", color: "amber" },
  memdiff: { label: "Changes in memory", color: "amber" },
  diff: { label: "Kept changes", color: "green" },
  cache: { label: "Cache", color: "violet" },
};

/** An image and its parents alternate between two colours. */
function colorOf({ format }: DiskLevel, index: number, levels: readonly DiskLevel[]): string {
  return `var(--${LAYERS[format]?.color ?? ((levels.length - index) % 2 === 1 ? "blue" : "red")})`;
}

function squares(wanted: (cell: number) => boolean): string {
  const square = (cell: number): string => `M${(cell % COLUMNS) * CELL + 1} ${Math.floor(cell / COLUMNS) * CELL + 1}h8v8h-8z`;
  return Array.from({ length: COLUMNS * ROWS }, (_, cell) => (wanted(cell) ? square(cell) : "")).join("");
}

/**
 * Draws a disk as squares. Each square has the colour of the topmost level that holds any of its data, and is brighter the more data that
 * level holds.
 */
export function BlockMap({ vm, drive: { lun, size, levels } }: { vm: Machine; drive: DriveStatus }): VNode {
  const read = async (): Promise<number[][]> =>
    (await vm.disks.coverage(lun, COLUMNS * ROWS)).map((cells) => cells.map((share) => Math.ceil(share * SHADES)));
  const shades = usePolled(read, [vm, lun, size], INTERVAL_MS) ?? [];
  const ownerOf = (cell: number): number => shades.findIndex((level) => level[cell]! > 0);
  const paths = levels.flatMap((level, index) =>
    Array.from({ length: SHADES }, (_, shade) => ({
      format: level.format,
      fill: colorOf(level, index, levels),
      opacity: (shade + 2) / (SHADES + 1),
      d: squares((cell) => ownerOf(cell) === index && shades[index]![cell] === shade + 1),
    })),
  );
  return (
    <>
      <svg class="blocks" viewBox={`0 0 ${COLUMNS * CELL} ${ROWS * CELL}`} role="img" aria-label="Which level holds which blocks">
        <path fill="var(--raised)" d={squares((cell) => ownerOf(cell) < 0)} />
        {paths.map(({ format, ...path }, index) => path.d && <path key={index} data-format={format} {...path} />)}
      </svg>
      <ul class="legend levels" aria-label="Levels, from the top down">
        {levels.map((level, index) => (
          <li key={index} style={{ "--color": colorOf(level, index, levels) }} title={level.name}>
            {LAYERS[level.format]?.label ?? level.format}
            {level.variant && `, ${level.variant}`}
            <span class="name muted">{level.name?.split("/").at(-1)}</span>
            <span class="muted">{formatCompact(level.storedBytes, "B")}</span>
          </li>
        ))}
      </ul>
    </>
  );
}
