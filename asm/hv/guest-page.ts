// The pages that a guest lends to the hypervisor, by writing their addresses to MSRs.

import { HostAddress, PAGE_FRAME, PAGE_SIZE } from "../mmu/host";
import { writableHostAddress } from "../mmu/physical";
import { PHYSICAL_ADDRESS_BITS } from "../mmu/walk";

export const PAGE_ENABLED: u64 = 1;

export function isPageAddress(address: u64): bool {
  return !(address & ~PAGE_FRAME) && !(address >> PHYSICAL_ADDRESS_BITS);
}

/** Where to write to the page that an MSR names, or zero if it is disabled or is not writable memory. */
export function enabledPage(msr: u64): HostAddress {
  return msr & PAGE_ENABLED ? writableHostAddress(msr & PAGE_FRAME, PAGE_SIZE) : 0;
}
