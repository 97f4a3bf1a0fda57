// The flat processor modes in which kernels are entered, and the tables that those modes need.

import { GiB, MiB, PAGE_SIZE } from "../base/size.ts";
import { u64, u64Number } from "../base/wire.ts";
import { type ProcessorState, resetProcessorState, type Segment } from "../hv/processor-state.ts";

const CR0_PROTECTED = 0x11n;
const CR0_PAGED = CR0_PROTECTED | 0x8000_0020n;
const CR4_PAE = 0x20n;
export const EFER_LONG_MODE_ACTIVE = 0x400n;
const EFER_LONG_MODE = EFER_LONG_MODE_ACTIVE | 0x100n;

/** The Linux boot protocol fixes these selectors. */
const CODE_SELECTOR = 0x10;
const DATA_SELECTOR = 0x18;
const GDT_SIZE = 0x20;
const CODE_ATTRIBUTES = { 32: 0xc09b, 64: 0xa09b } as const;
const DATA_ATTRIBUTES = 0xc093;

function flatSegment(selector: number, attributes: number): Segment {
  return { selector, base: 0n, limit: 0xffff_ffff, attributes };
}

export function flatGdt(bits: 32 | 64): Uint8Array {
  const gdt = new Uint8Array(GDT_SIZE);
  const wholeLimit = 0x000f_0000_0000_ffffn;
  u64.set(gdt, CODE_SELECTOR, wholeLimit | (BigInt(CODE_ATTRIBUTES[bits]) << 40n), true);
  u64.set(gdt, DATA_SELECTOR, wholeLimit | (BigInt(DATA_ATTRIBUTES) << 40n), true);
  return gdt;
}

/** 32-bit protected mode without paging, with `flatGdt(32)` at `gdt`. */
export function protectedModeState(gdt: number): ProcessorState {
  const data = (): Segment => flatSegment(DATA_SELECTOR, DATA_ATTRIBUTES);
  return {
    ...resetProcessorState(),
    cs: flatSegment(CODE_SELECTOR, CODE_ATTRIBUTES[32]),
    ds: data(),
    es: data(),
    fs: data(),
    gs: data(),
    ss: data(),
    gdtr: { base: BigInt(gdt), limit: GDT_SIZE - 1 },
    idtr: { base: 0n, limit: 0 },
    cr0: CR0_PROTECTED,
  };
}

/** 64-bit mode, with `flatGdt(64)` at `gdt`. */
export function longModeState(gdt: number, pageTables: number): ProcessorState {
  return {
    ...protectedModeState(gdt),
    cs: flatSegment(CODE_SELECTOR, CODE_ATTRIBUTES[64]),
    cr0: CR0_PAGED,
    cr3: BigInt(pageTables),
    cr4: CR4_PAE,
    efer: EFER_LONG_MODE,
  };
}

const MAPPED_GIB = 4;
export const IDENTITY_MAP_SIZE = (2 + MAPPED_GIB) * PAGE_SIZE;

/** Page tables, for guest address `base`, that map the first 4 GiB to themselves with 2 MiB pages. */
export function identityMap(base: number): Uint8Array {
  const tables = new Uint8Array(IDENTITY_MAP_SIZE);
  const [presentWritable, largePage] = [0x03, 0x80];
  const set = (table: number, index: number, value: number): void =>
    u64Number.set(tables, table * PAGE_SIZE + index * 8, value + presentWritable, true);
  set(0, 0, base + PAGE_SIZE);
  for (let index = 0; index < MAPPED_GIB; index++) set(1, index, base + (2 + index) * PAGE_SIZE);
  for (let index = 0; index < (MAPPED_GIB * GiB) / (2 * MiB); index++) set(2, index, index * 2 * MiB + largePage);
  return tables;
}
