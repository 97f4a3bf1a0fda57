// Host addresses, and the byte of state that each host page has.

import { PAGE_STATES } from "../../src/abi/memory";

/**
 * Where a byte of guest memory lies in the shared memory. Zero stands for no memory. The type is apart from `usize`,
 * which addresses the processor's own data, so that guest RAM can move to a wider memory.
 */
export type HostAddress = usize;

export const PAGE_SIZE: u32 = 0x1000;
export const PAGE_OFFSET: u32 = 0xfff;
export const PAGE_FRAME: u64 = ~(<u64>0xfff);

const FENCE = memory.data(4, 4);

/** Orders this thread's accesses as other threads see them. AssemblyScript 0.28 cannot compile `atomic.fence`. */
export function fence(): void {
  atomic.add<u32>(FENCE, 0);
}

@inline export function pageState(host: HostAddress): u32 {
  return load<u8>(host >>> 12, PAGE_STATES);
}

@inline export function markPage(host: HostAddress, bits: u32): void {
  if ((pageState(host) & bits) != bits) atomic.or<u8>(PAGE_STATES + (host >>> 12), <u8>bits);
}

@inline export function loadSized(host: HostAddress, size: u32): u64 {
  if (size == 8) return load<u64>(host);
  if (size == 4) return load<u32>(host);
  return size == 1 ? <u64>load<u8>(host) : <u64>load<u16>(host);
}

@inline export function storeSized(host: HostAddress, size: u32, value: u64): void {
  if (size == 8) store<u64>(host, value);
  else if (size == 4) store<u32>(host, <u32>value);
  else if (size == 1) store<u8>(host, <u8>value);
  else store<u16>(host, <u16>value);
}

/** Copies bytes. An integer, or 16 bytes of a vector, moves in one piece, so that no other thread sees a part of it. */
export function copyWhole(to: usize, from: usize, length: u32): void {
  if (length == 16 || length == 32) for (let at: u32 = 0; at < length; at += 16) v128.store(to + at, v128.load(from + at));
  else if (length <= 8 && popcnt(length) == 1) storeSized(to, length, loadSized(from, length));
  else memory.copy(to, from, length);
}
