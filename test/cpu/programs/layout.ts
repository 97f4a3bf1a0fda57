// The address space of a random program: one image, mapped twice.

import { PAGE } from "../arena.ts";

/** Offsets into the image. The pages between these parts are not mapped. */
export const CODE = 1 * PAGE;
export const CODE_END = 4 * PAGE;
export const DATA = 5 * PAGE;
export const DATA_END = 8 * PAGE;
export const STACK = 9 * PAGE;
export const STACK_END = 11 * PAGE;
/** The count of guards left to pass before the next checkpoint. */
export const FUEL = 12 * PAGE;

export const MAPPED_PAGES = [
  [CODE, CODE_END],
  [DATA, DATA_END],
  [STACK, STACK_END],
  [FUEL, FUEL + PAGE],
].flatMap(([start, end]) => Array.from({ length: (end! - start!) / PAGE }, (_, i) => start! + i * PAGE));

export const LOW_BASE = 0x40_0000n;
export const [FS_BASE, GS_BASE] = [0x1000n, -0x40n];

/** The supervisor's services, by their interrupt vectors. Both move a page to its other frame. */
export const SWAP_DATA_VECTOR = 0x80;
export const SWAP_CODE_VECTOR = 0x81;
export const SWAPPED_DATA = DATA + PAGE;
export const SWAPPED_CODE = CODE + PAGE;

export interface Shape {
  bitness: 32 | 64;
  supervisor: boolean;
  /** Where the image is. The first is `LOW_BASE`. */
  bases: readonly [bigint, bigint];
}
