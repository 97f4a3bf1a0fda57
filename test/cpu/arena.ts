// The world in which a one-instruction case runs. The host's processor and ours get the same pages at the
// same addresses and the same segments, so that their results can be compared bit for bit.

import { Random } from "./random.ts";
import { AT, Registers } from "./registers.ts";

export const PAGE = 4096;
export const [READ, WRITE, EXECUTE] = [1, 2, 4];

/** Page by page. The holes make an access that crosses a page fault half way. */
export const PROTECTIONS = [0, READ | EXECUTE, READ | EXECUTE, 0, READ | WRITE, READ | WRITE, READ, 0];
export const ARENA_SIZE = PROTECTIONS.length * PAGE;
export const CODE = 1 * PAGE;
export const CODE_END = 3 * PAGE;
export const DATA = 4 * PAGE;
export const DATA_END = 6 * PAGE;

/** The arena is mapped three times: low, where bit 31 is set, and above 4 GiB. */
export const VIEWS = [0x1000_0000n, 0x9000_0000n, 0x3456_8000_0000n] as const;

/** Every byte of the code pages is INT3, so a case stops wherever it falls through or jumps to. */
export const BACKGROUND = new Random("background").fill(Buffer.alloc(ARENA_SIZE)).fill(0xcc, CODE, CODE_END);

export function descriptor(base: number, limit: number, attributes: number): bigint {
  const low = ((base & 0xffff) << 16) | (limit & 0xffff);
  const high = (base & 0xff00_0000) | (attributes << 8) | (limit & 0xf_0000) | ((base >>> 16) & 0xff);
  return (BigInt(high >>> 0) << 32n) | BigInt(low >>> 0);
}

// The selectors of Linux's GDT.
export const [KERNEL_CODE_32, KERNEL_CODE, KERNEL_DATA] = [0x08, 0x10, 0x18];
export const [USER_CODE_32, USER_DATA, USER_CODE] = [0x23, 0x2b, 0x33];

const BASE = Number(VIEWS[0]);
const LOCAL_SEGMENTS = {
  code16: descriptor(BASE, 0xffff, 0x00fb),
  code32: descriptor(BASE, 0xf_ffff, 0xc0fb),
  data16: descriptor(BASE, 0xffff, 0x00f3),
  data32: descriptor(BASE, 0xf_ffff, 0xc0f3),
  /** Offsets wrap around 4 GiB to reach the low view. */
  wrapping: descriptor(0xf000_0000, 0xf_ffff, 0xc0f3),
  /** Ends between the two data pages. */
  short: descriptor(BASE, DATA + PAGE - 1, 0x40f3),
  /** Starts between the two data pages. */
  expandDown: descriptor(BASE, DATA + PAGE - 1, 0x40f7),
  readOnly: descriptor(BASE, 0xf_ffff, 0xc0f1),
  absent: descriptor(BASE, 0xffff, 0x4073),
};
export const LDT = Object.values(LOCAL_SEGMENTS);
export const LOCAL = Object.fromEntries(Object.keys(LOCAL_SEGMENTS).map((name, i) => [name, i * 8 + 7])) as Record<
  keyof typeof LOCAL_SEGMENTS,
  number
>;

export function segmentBase(selector: number): bigint {
  const entry = selector & 4 ? LDT[selector >> 3]! : 0n;
  return ((entry >> 16n) & 0xff_ffffn) | ((entry >> 56n) << 24n);
}

export type Bitness = 16 | 32 | 64;

export interface Patch {
  /** Into the arena. */
  offset: number;
  bytes: Uint8Array;
}

export interface Case {
  bitness: Bitness;
  registers: Registers;
  /** What differs from `BACKGROUND`. The first is the code. */
  patches: Patch[];
}

/** Memory is reported in aligned blocks of this size. */
export const BLOCK = 16;

export interface Outcome {
  /** At the first exception, which is INT3's if all went well. */
  registers: Registers;
  /** The blocks that changed, in order. */
  changes: Patch[];
}

/** A case that runs `code` in flat segments, with the stack in the middle of the data. */
export function plainCase(code: Uint8Array, bitness: 32 | 64 = 64): Case {
  const registers = Registers.initial();
  registers.setSelector("cs", bitness === 64 ? USER_CODE : USER_CODE_32);
  for (const name of ["ss", "ds", "es"] as const) registers.setSelector(name, USER_DATA);
  registers.rip = VIEWS[0] + BigInt(CODE);
  registers.setQuad(AT.general + 4 * 8, VIEWS[0] + BigInt(DATA + PAGE));
  return { bitness, registers, patches: [{ offset: CODE, bytes: code }] };
}
