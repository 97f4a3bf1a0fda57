// What happens when an access misses the TLB.

import { KERNEL_TLB, USER_TLB } from "../../src/abi/arena";
import { PAGE_ACCESSED, PAGE_DIRTY, REGION_EXECUTABLE, REGION_WRITABLE, USERS_CODE, USERS_GUARDS } from "../../src/abi/memory";
import { ACCESS_READ, ACCESS_WRITE } from "../../src/abi/nested";
import { COUNT_TLB_MISSES } from "../../src/abi/vp";
import { noteExecuted } from "../code/pages";
import { trapCount, untrappedRights } from "../code/traps";
import { raiseGp, raisePageFault } from "../cpu/state/fault";
import { AC, systemFlags } from "../cpu/state/flags";
import { cpl } from "../cpu/state/mode";
import { count, isCanonical } from "../cpu/state/registers";
import { interceptMemory, WHILE_WALKING } from "../hv/nested/intercepts";
import { interceptsAddress } from "../hv/platform";
import { HostAddress, markPage, pageState } from "./host";
import { hostAddress, regionFlags } from "./physical";
import { secondStage, stageRights } from "./second-stage";
import { allowDirectWrites, ENTRY_WRITABLE, EXECUTE, fill, lookUp, lookUpWritable, READ, WRITE } from "./tlb";
import { becomeWriter, hasStalePages } from "./users";
import {
  AS_SUPERVISOR, AS_SUPERVISOR_WITH_AC, AS_USER, ERROR_SECOND_STAGE, ERROR_WRITE, walk, walkedAddress, walkedError, walkedExecutable,
  walkedFlags, walkedUserPage,
} from "./walk";

// What `translate` returns in place of a host address. Both are below any of those.
export const NOT_MAPPED: HostAddress = 0;
/** The page tables allow the access, but no memory takes it, or a debugger must see it. `walkedAddress` is its physical address. */
export const NOT_MEMORY: HostAddress = 1;

/** The privilege of the running instruction's own accesses, as one of the `AS_*` values. */
@inline export function currentAccessor(): u32 {
  return cpl == 3 ? AS_USER : systemFlags() & AC ? AS_SUPERVISOR_WITH_AC : AS_SUPERVISOR;
}

@inline function cached(tlb: usize, address: u64, access: u32): HostAddress {
  if (access != WRITE) return lookUp(tlb, address, 1, access);
  const host = lookUpWritable(tlb, address);
  if (host) prepareWrites(tlb, address, host);
  return host;
}

@inline function prepareWrites(tlb: usize, address: u64, host: HostAddress): void {
  markPage(host, PAGE_DIRTY);
  if (!(becomeWriter(host) & (USERS_CODE | USERS_GUARDS))) allowDirectWrites(tlb, address);
}

/**
 * The host address of a byte. It raises nothing. A write must still be passed to `noteWrite`, since the
 * page may hold code.
 */
export function translate(address: u64, access: u32, who: u32): HostAddress {
  let tlb: usize = who == AS_USER ? USER_TLB : KERNEL_TLB;
  let host = cached(tlb, address, access);
  // Under SMAP, user pages stay out of the supervisor's buffer, so that CLAC has nothing to flush.
  if (!host && who == AS_SUPERVISOR_WITH_AC && access != EXECUTE) host = cached(USER_TLB, address, access);
  if (host) return host;

  count(COUNT_TLB_MISSES);
  if (!isCanonical(address) || !walk(address, access, who)) return NOT_MAPPED;
  host = hostAddress(walkedAddress);
  if (!host) return NOT_MEMORY;
  let rights = secondStage ? stageRights(access == WRITE) : regionFlags;
  if (trapCount) {
    const untrapped = untrappedRights(address, host, access == EXECUTE);
    if (!untrapped) return NOT_MEMORY;
    rights &= untrapped;
  }
  const writable = (rights & REGION_WRITABLE) != 0;
  const executable = (rights & REGION_EXECUTABLE) != 0;
  if (access != READ && !(access == WRITE ? writable : executable)) return NOT_MEMORY;

  if (walkedUserPage) tlb = USER_TLB;
  const flags = writable ? walkedFlags : walkedFlags & ~ENTRY_WRITABLE;
  // The page may have been given new code since this processor last ran it, and a guest need not serialise after it maps a page.
  fill(tlb, address, host, executable && walkedExecutable && !hasStalePages(), flags);
  if (access == EXECUTE) noteExecuted(host);
  markPage(host, access == WRITE ? PAGE_ACCESSED | PAGE_DIRTY : PAGE_ACCESSED);
  if (flags & ENTRY_WRITABLE && pageState(host) & PAGE_DIRTY) prepareWrites(tlb, address, host);
  return host;
}

/** As `translate`, but raises the fault when it returns NOT_MAPPED. */
export function translateOrFault(address: u64, access: u32, who: u32): HostAddress {
  const host = translate(address, access, who);
  if (host == NOT_MEMORY && interceptsAddress(walkedAddress, access / WRITE, address)) return NOT_MAPPED;
  if (host != NOT_MAPPED) return host;
  if (!isCanonical(address)) raiseGp(0);
  else if (!(walkedError & ERROR_SECOND_STAGE)) raisePageFault(address, walkedError);
  else interceptMemory(walkedAddress, walkedError & ERROR_WRITE ? ACCESS_WRITE : ACCESS_READ, WHILE_WALKING, address);
  return NOT_MAPPED;
}
