// Guest-physical memory. A "host" address is an offset into the shared memory.

import {
  PAGE_ABSENT,
  PAGE_ACCESSED,
  PAGE_CODE,
  PAGE_DIRTY,
  PAGE_STATES,
  REGION_COUNT,
  REGION_FLAGS,
  REGION_GPA,
  REGION_LENGTH,
  REGION_OFFSET,
  REGION_SIZE,
  REGION_WRITABLE,
  REGIONS,
} from "../../src/abi/memory";
import { codeWritten } from "../code/pages";
import { mmioRead, mmioWrite, waitForPage } from "../hv/platform";

export const PAGE_SIZE: u32 = 0x1000;
export const PAGE_OFFSET: u32 = 0xfff;
export const PAGE_FRAME: u64 = ~(<u64>0xfff);

/** The `REGION_*` flags of the region that `hostAddress` last found. */
export let regionFlags: u32 = 0;

/** Zero if no memory is there. */
export function hostAddress(gpa: u64): usize {
  const end: usize = REGIONS + load<u32>(REGION_COUNT) * REGION_SIZE;
  for (let region: usize = REGIONS; region < end; region += REGION_SIZE) {
    const offset = gpa - load<u64>(region, REGION_GPA);
    if (offset >= <u64>load<u32>(region, REGION_LENGTH)) continue;
    regionFlags = load<u32>(region, REGION_FLAGS);
    const host = load<u32>(region, REGION_OFFSET) + <u32>offset;
    if (pageState(host) & PAGE_ABSENT) waitForPage(host);
    return host;
  }
  return 0;
}

@inline export function pageState(host: usize): u32 {
  return load<u8>(host >>> 12, PAGE_STATES);
}

@inline export function markPage(host: usize, bits: u32): void {
  if ((pageState(host) & bits) != bits) atomic.or<u8>(PAGE_STATES + (host >>> 12), <u8>bits);
}

/** Call it for every write to guest memory that does not go through the TLB. The bytes lie in one page. */
export function noteWrite(host: usize, length: u32): void {
  markPage(host, PAGE_DIRTY | PAGE_ACCESSED);
  if (pageState(host) & PAGE_CODE) codeWritten(host, length);
}

/** Where to write `length` bytes of one page, or zero if no writable memory is there. */
export function writableHostAddress(gpa: u64, length: u32): usize {
  const host = hostAddress(gpa);
  if (!host || !(regionFlags & REGION_WRITABLE)) return 0;
  noteWrite(host, length);
  return host;
}

@inline export function loadSized(host: usize, size: u32): u64 {
  if (size == 8) return load<u64>(host);
  if (size == 4) return load<u32>(host);
  return size == 1 ? <u64>load<u8>(host) : <u64>load<u16>(host);
}

@inline export function storeSized(host: usize, size: u32, value: u64): void {
  if (size == 8) store<u64>(host, value);
  else if (size == 4) store<u32>(host, <u32>value);
  else if (size == 1) store<u8>(host, <u8>value);
  else store<u16>(host, <u16>value);
}

/** The largest access that a device can get for the start of `length` bytes. */
@inline function accessSize(length: u32): u32 {
  return min<u32>(8, 1 << (31 - clz(length)));
}

/** Reads memory or a device. The bytes lie in one page. */
export function readPhysical(gpa: u64, buffer: usize, length: u32): void {
  const host = hostAddress(gpa);
  if (host) {
    markPage(host, PAGE_ACCESSED);
    memory.copy(buffer, host, length);
    return;
  }
  for (let done: u32 = 0, size: u32 = 0; done < length; done += size) {
    size = accessSize(length - done);
    storeSized(buffer + done, size, mmioRead(gpa + done, size));
  }
}

/** Writes memory or a device. The bytes lie in one page. */
export function writePhysical(gpa: u64, buffer: usize, length: u32): void {
  const host = writableHostAddress(gpa, length);
  if (host) {
    memory.copy(host, buffer, length);
    return;
  }
  for (let done: u32 = 0, size: u32 = 0; done < length; done += size) {
    size = accessSize(length - done);
    mmioWrite(gpa + done, size, loadSized(buffer + done, size));
  }
}

const FENCE = memory.data(4, 4);

/** Orders this thread's accesses for the devices' threads. AssemblyScript 0.28 cannot compile `atomic.fence`. */
export function fence(): void {
  atomic.add<u32>(FENCE, 0);
}
