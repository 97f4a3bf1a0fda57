// Reads and writes of guest-physical addresses. Each goes to memory if a region holds the address, and to a device if not.

import { PAGE_ACCESSED } from "../../src/abi/memory";
import { mmioRead, mmioWrite } from "../hv/platform";
import { copyWhole, loadSized, markPage, storeSized } from "./host";
import { hostAddress, writableHostAddress } from "./physical";

/** The largest access that a device can get for the start of `length` bytes. */
@inline function accessSize(length: u32): u32 {
  return min<u32>(8, 1 << (31 - clz(length)));
}

/** Reads memory or a device. The bytes lie in one page. */
export function readPhysical(gpa: u64, buffer: usize, length: u32): void {
  const host = hostAddress(gpa);
  if (host) {
    markPage(host, PAGE_ACCESSED);
    copyWhole(buffer, host, length);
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
    copyWhole(host, buffer, length);
    return;
  }
  for (let done: u32 = 0, size: u32 = 0; done < length; done += size) {
    size = accessSize(length - done);
    mmioWrite(gpa + done, size, loadSized(buffer + done, size));
  }
}
