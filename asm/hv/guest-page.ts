// The pages that a guest shares with the hypervisor, by writing their addresses to MSRs. For the machine's own partition they are
// pages of its RAM. A parent may take a child's RAM away at any time, so a child's are overlays, which the hypervisor keeps.

import { VP_CLAIMED, VP_HOST } from "../../src/abi/nested";
import { OVERLAY_MESSAGES } from "../../src/abi/second-stage";
import { HostAddress, PAGE_FRAME, PAGE_SIZE } from "../mmu/host";
import { writableHostAddress } from "../mmu/physical";
import { overlayPage, placeOverlay } from "../mmu/second-stage";
import { shootDownTlbs } from "../mmu/shootdown";
import { PHYSICAL_ADDRESS_BITS } from "../mmu/walk";
import { child, childVpAt, guestIndex, guestVps } from "./shared/guest";
import { otherVps } from "./shared/processors";
import { awaitAnswers } from "./vp/presence";

export const PAGE_ENABLED: u64 = 1;

export function isPageAddress(address: u64): bool {
  return !(address & ~PAGE_FRAME) && !(address >> PHYSICAL_ADDRESS_BITS);
}

@inline function indexOf(overlay: u32): u32 {
  return overlay < <u32>OVERLAY_MESSAGES ? overlay : overlay + guestIndex() * 2;
}

/** Where to write to the page that an MSR names, or zero if it is disabled or is not writable memory. `overlay` says which page it is. */
export function enabledPage(msr: u64, overlay: u32): HostAddress {
  if (!(msr & PAGE_ENABLED)) return 0;
  return child ? overlayPage(indexOf(overlay)) : writableHostAddress(msr & PAGE_FRAME, PAGE_SIZE);
}

/** Call it after a write to such an MSR. */
export function pageMsrChanged(msr: u64, overlay: u32): void {
  if (!child || !placeOverlay(indexOf(overlay), msr)) return;
  let hosts: u32 = 0;
  for (let vps = guestVps(); vps; vps &= vps - 1) {
    const record = childVpAt(ctz(vps));
    if (atomic.load<u32>(record, VP_CLAIMED)) hosts |= 1 << atomic.load<u32>(record, VP_HOST);
  }
  for (let left = hosts; left; left &= left - 1) shootDownTlbs(ctz(left), false);
  awaitAnswers(hosts & otherVps);
}
