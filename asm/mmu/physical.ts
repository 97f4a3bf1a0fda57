// From a guest-physical address to a host address, by the partition's table of regions or by a second stage.
// Every such translation goes through `hostAddress`.

import {
  PAGE_ABSENT, PAGE_ACCESSED, PAGE_DIRTY, REGION_COUNT, REGION_FLAGS, REGION_GPA, REGION_LENGTH, REGION_OFFSET, REGION_SIZE,
  REGION_WRITABLE, REGIONS, USERS_CODE, USERS_GUARDS,
} from "../../src/abi/memory";
import { codeWritten, writeWouldDropCode } from "../code/drop";
import { waitForPage } from "../hv/host";
import { lockPage, meetsGuard, removeGuards } from "./guards";
import { HostAddress, markPage, pageState } from "./host";
import { claimStageWrite, lookUpStage, secondStage } from "./second-stage";
import { becomeWriter } from "./users";

/** The `REGION_*` flags of the region that `hostAddress` last found. With a second stage, ask `stageRights` instead. */
export let regionFlags: u32 = 0;

function stagedAddress(gpa: u64): HostAddress {
  const host = lookUpStage(gpa);
  if (pageState(host) & PAGE_ABSENT) waitForPage(host);
  return host;
}

/** Returns zero if no memory is at that address. */
export function hostAddress(gpa: u64): HostAddress {
  if (secondStage) return stagedAddress(gpa);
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

/** Returns whether a guard covers the bytes. */
@inline function prepareWrite(host: HostAddress, length: u32): bool {
  markPage(host, PAGE_DIRTY | PAGE_ACCESSED);
  const users = becomeWriter(host);
  if (users & USERS_CODE) codeWritten(host, length, users);
  return (users & USERS_GUARDS) != 0 && meetsGuard(host, length);
}

/** Call this or `beginWrite` before every write to guest memory that does not go through the TLB. The bytes lie in one page. */
export function noteWrite(host: HostAddress, length: u32): void {
  if (prepareWrite(host, length)) removeGuards(host);
}

/** For a write that follows at once. If it returns true, it has locked the page, and the caller must call `unlockPage`. */
export function beginWrite(host: HostAddress, length: u32): bool {
  if (!prepareWrite(host, length)) return false;
  lockPage(host);
  return true;
}

/** For translated code, which can neither drop its own code nor hold a lock. It returns false if the write needs either. */
export function allowsPlainWrite(host: HostAddress, length: u32): bool {
  const users = becomeWriter(host);
  if (users & USERS_CODE) {
    if (writeWouldDropCode(host, length)) return false;
    codeWritten(host, length, users);
  }
  return !(users & USERS_GUARDS && meetsGuard(host, length));
}

/** Where to write `length` bytes of one page, or zero if no writable memory is there. */
export function writableHostAddress(gpa: u64, length: u32): HostAddress {
  const host = hostAddress(gpa);
  if (!host || !(secondStage ? claimStageWrite(gpa) : (regionFlags & REGION_WRITABLE) != 0)) return 0;
  noteWrite(host, length);
  return host;
}
