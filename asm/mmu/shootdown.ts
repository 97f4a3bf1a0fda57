// The one interface for TLB shootdowns: every flush that concerns several processors, or that another thread asks for.
// INVLPG and writes to control registers concern only the processor that runs them, and call tlb.ts directly.
//
// A processor's shootdown has two steps: the functions here ask for it, and `awaitAnswers` waits until it holds.
// The VMM's shootdowns reach every processor through `ATTENTION_FLUSH_TLB` in its mailbox.

import { DOORBELL_TLB_FLUSHED } from "../../src/abi/hv-shared";
import { MAX_REQUESTED_PAGES } from "../../src/abi/mailbox";
import { USERS_WRITERS_SHIFT } from "../../src/abi/memory";
import { ringDoorbell } from "../hv/shared/doorbell";
import { otherVps, thisVp, vpIndex } from "../hv/shared/processors";
import { HostAddress, PAGE_FRAME, PAGE_SIZE } from "./host";
import {
  carryOutRequests, FLUSH_LINEAR_PAGE, request, REQUEST_FLUSH_ALL, REQUEST_FLUSH_LOCAL, requestForPage, STOP_WRITING_HOST_PAGE, stopWriting,
} from "./requests";
import { flushPage, flushTlb } from "./tlb";

/** Empties a processor's TLBs, because page tables have changed. */
export function shootDownTlbs(vp: u32, keepsGlobal: bool): void {
  const flush = keepsGlobal ? REQUEST_FLUSH_LOCAL : REQUEST_FLUSH_ALL;
  if (vp == vpIndex) carryOutRequests(flush);
  else request(vp, flush);
}

/** The same for a range of linear addresses. */
export function shootDownPages(vp: u32, address: u64, pages: u32, keepsGlobal: bool): void {
  if (pages > <u32>MAX_REQUESTED_PAGES) return shootDownTlbs(vp, keepsGlobal);
  for (let page = address & PAGE_FRAME; pages; pages--, page += PAGE_SIZE) {
    if (vp == vpIndex) flushPage(page);
    else requestForPage(vp, page | FLUSH_LINEAR_PAGE);
  }
}

/** Sends all later writes to a host page through the slow path. `users` is its entry. Returns the other processors that were asked. */
export function shootDownWrites(page: HostAddress, users: u32): u32 {
  const writers = users >> USERS_WRITERS_SHIFT;
  if (writers & thisVp) stopWriting(page);
  for (let vps = writers & otherVps; vps; vps &= vps - 1) requestForPage(ctz(vps), <u64>page | STOP_WRITING_HOST_PAGE);
  return writers & otherVps;
}

/** Carries out a shootdown that the VMM has asked for, and tells it that it is done. */
export function answerShootdown(): void {
  flushTlb();
  ringDoorbell(DOORBELL_TLB_FLUSHED);
}
