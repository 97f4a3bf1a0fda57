// Draws a map of the inspect tree, which has a digit for each block of memory, as rows of squares.
const COLUMNS = 32;
const CELL = 10;

export function viewBoxOf(map: string, columns = COLUMNS): string {
  return `0 0 ${columns * CELL} ${Math.ceil(map.length / columns) * CELL}`;
}

/** Joins all the squares of one shade into one SVG path, because hundreds of elements would be slow to redraw. */
export function squares(map: string, wanted: (level: number) => boolean, inset: number, columns = COLUMNS): string {
  const side = CELL - 2 * inset;
  const square = (index: number): string =>
    `M${(index % columns) * CELL + inset} ${Math.floor(index / columns) * CELL + inset}h${side}v${side}h-${side}z`;
  return Array.from(map, (digit, index) => (wanted(Number(digit)) ? square(index) : "")).join("");
}
