// The slow paths that generated code calls. None of them raises a fault: where one would be due, or a
// device is addressed, or code would be overwritten, the code "bails", and the interpreter runs that instruction.
//
// A call describes its site in a u64, and passes the operands of the flags that are not yet in memory.
//   bits 7:0 the flags' operation, or zero     15:8 their layer, or zero      23:16 how many bytes
//   bits 25:24 the access, over 8              26 whether it may be copied    63:29 the instruction's offset

import { KERNEL_TLB, USER_TLB } from "../../../src/abi/arena";
import { COUNT_EXIT_INTERPRET } from "../../../src/abi/vp";
import { KIND_DEC, KIND_INC, setCarry, setFlagsFrom, setOverflow, setStepFlags } from "../../cpu/state/flags";
import { activeTlb } from "../../cpu/state/mode";
import { count } from "../../cpu/state/registers";
import { HostAddress, PAGE_OFFSET, PAGE_SIZE } from "../../mmu/host";
import { allowsPlainWrite } from "../../mmu/physical";
import { EXECUTE, lookUp, lookUpWritable, READ, WRITE } from "../../mmu/tlb";
import { currentAccessor, NOT_MEMORY, translate } from "../../mmu/translate";
import { hasStalePages } from "../../mmu/users";
import { CROSSES, MISSES } from "./troubles";

// The kinds of layer that generated code keeps besides KIND_INC and KIND_DEC. Their operand is the result.
export const LAYER_ROL: u32 = 0xb0;
export const LAYER_ROR: u32 = 0xc0;
/** Its operand's bit 0 is CF. */
export const LAYER_CARRY: u32 = 0xd0;

const SITE_LENGTH_SHIFT: u32 = 16;
const SITE_ACCESS_SHIFT: u32 = 21;
const SITE_ACCESS_MASK: u32 = 0x18;
const SITE_MAY_COPY: u32 = 1 << 26;

const LARGEST_ACCESS: u32 = 32;
/** An access that crosses into a page which lies elsewhere on the host works on this copy. */
export const COPY = memory.data(LARGEST_ACCESS, 16);

/** Translated code has left at an instruction that the interpreter must run. */
export let bailed: bool = false;
/** The offset of that instruction in its region. */
let bailOffset: i64 = 0;
// The slot of that region, and its base.
export let bailedSlot: u32 = 0;
export let bailedBase: u64 = 0;
/** What troubles.ts should record of it, if a look-up has failed. */
export let bailTrouble: u32 = 0;

// Where the two parts of the copy belong.
let copyLength: u32 = 0;
let firstPart: HostAddress = 0;
let firstLength: u32 = 0;
let secondPart: HostAddress = 0;

export function describeSite(flags: u32, length: u32, access: u32, mayCopy: bool, offset: i32): i64 {
  const bytes = (length << SITE_LENGTH_SHIFT) | (access << SITE_ACCESS_SHIFT) | (mayCopy ? SITE_MAY_COPY : 0);
  return (<i64>offset << 29) | <i64>(flags | bytes);
}

@inline function lengthAt(site: i64): u32 {
  return (<u32>site >> SITE_LENGTH_SHIFT) & 0xff;
}

@inline function crossesPage(address: u64, length: u32): bool {
  return (<u32>address & PAGE_OFFSET) + length > PAGE_SIZE;
}

export function commitCopy(): void {
  memory.copy(firstPart, COPY, firstLength);
  memory.copy(secondPart, COPY + firstLength, copyLength - firstLength);
}

export function takeBail(): bool {
  const was = bailed;
  bailed = false;
  return was;
}

function applyLayer(kind: u32, size: u32, value: u64): void {
  if (kind == KIND_INC || kind == KIND_DEC) return setStepFlags(kind, size, value);
  const top = (value >> <u64>((size << 3) - 1)) & 1;
  setCarry((kind == LAYER_ROR ? top : value & 1) != 0);
  if (kind != LAYER_CARRY) setOverflow(top != ((kind == LAYER_ROL ? value : value >> <u64>((size << 3) - 2)) & 1));
}

/** Completes the processor's state for the start of the site's instruction. */
export function bail(site: i64, a: u64, b: u64, c: u64, address: u64): void {
  const flags = <u32>site;
  if (flags & 0xff) setFlagsFrom(flags & 0xf0, flags & 0xf, a, b);
  if (flags & 0xff00) applyLayer((flags >> 8) & 0xf0, (flags >> 8) & 0xf, c);
  bailOffset = site >> 29;
  bailTrouble = !lengthAt(site) ? 0 : crossesPage(address, lengthAt(site)) ? CROSSES : MISSES;
  bailed = true;
}

/** The hub calls this once the region has been left. It returns the address of the instruction. */
export function afterBail(slot: u32, base: u64): u64 {
  count(COUNT_EXIT_INTERPRET);
  bailedSlot = slot;
  bailedBase = base;
  return base + bailOffset;
}

function plainMemory(address: u64, length: u32, access: u32): HostAddress {
  const host = translate(address, access, currentAccessor());
  if (host <= NOT_MEMORY) return 0;
  // While there is stale code to drop, a page gets no right to run, and the interpreter has to take over.
  if (access == EXECUTE && hasStalePages() && !lookUp(activeTlb, address, 1, EXECUTE)) return 0;
  return access != WRITE || allowsPlainWrite(host, length) ? host : 0;
}

function isDirty(address: u64): bool {
  return plainMemory(address, 1, READ) != 0 && (lookUpWritable(USER_TLB, address) | lookUpWritable(KERNEL_TLB, address)) != 0;
}

function acrossPages(address: u64, length: u32, access: u32, mayCopy: bool): usize {
  const inFirst = PAGE_SIZE - (<u32>address & PAGE_OFFSET);
  const next = address + inFirst;
  // Whether addresses wrap at 4 GiB depends on the mode.
  if (next == 1 << 32) return 0;
  // A window may write one page and only read the other, so the interpreter decides which becomes dirty.
  if (access == WRITE && !(isDirty(address) && isDirty(next))) return 0;
  const first = plainMemory(address, inFirst, access);
  const second = first ? plainMemory(next, length - inFirst, access) : 0;
  if (!second) return 0;
  if (second == first + inFirst) return first;
  if (!mayCopy) return 0;
  memory.copy(COPY, first, inFirst);
  memory.copy(COPY + inFirst, second, length - inFirst);
  copyLength = length;
  firstPart = first;
  firstLength = inFirst;
  secondPart = second;
  return COPY;
}

/** Returns the address at which the site's bytes can be accessed, or zero if it has bailed. */
export function resolveAccess(address: u64, site: i64, a: u64, b: u64, c: u64): usize {
  const length = lengthAt(site);
  const access = (<u32>site >> SITE_ACCESS_SHIFT) & SITE_ACCESS_MASK;
  const mayCopy = (<u32>site & SITE_MAY_COPY) != 0;
  const host = crossesPage(address, length) ? acrossPages(address, length, access, mayCopy) : plainMemory(address, length, access);
  if (!host) bail(site, a, b, c, address);
  return host;
}

/** The hub calls this when the TLB has no executable entry for an address. Returns whether it has one now. */
export function mapCode(address: u64): bool {
  return plainMemory(address, 1, EXECUTE) != 0 && lookUp(activeTlb, address, 1, EXECUTE) != 0;
}
