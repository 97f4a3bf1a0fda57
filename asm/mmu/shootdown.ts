// The one interface for TLB shootdowns: every flush that concerns the whole partition, or that another thread asks for.
// INVLPG and writes to control registers concern only the processor that runs them, and call tlb.ts directly.
//
// A shootdown that a processor starts reaches only its own TLBs, which is enough while no other processor uses the same
// memory. The VMM's shootdowns reach every processor, through `ATTENTION_FLUSH_TLB` in its mailbox.

import { DOORBELL_TLB_FLUSHED } from "../../src/abi/hv-shared";
import { PAGE_STATES, PAGE_WRITE_TAGGED } from "../../src/abi/memory";
import { ringDoorbell } from "../hv/shared/doorbell";
import { HostAddress, pageState } from "./host";
import { dropWriteTags, flushTlb } from "./tlb";

/** Empties the TLBs, because page tables have changed. The flush hypercalls end here. */
export function shootDownTlbs(): void {
  flushTlb();
}

/** Sends all later writes to a host page through the slow path, which notices writes to code. */
export function shootDownWrites(page: HostAddress): void {
  if (!(pageState(page) & PAGE_WRITE_TAGGED)) return;
  atomic.and<u8>(PAGE_STATES + (page >>> 12), <u8>~PAGE_WRITE_TAGGED);
  dropWriteTags(page);
}

/** Carries out a shootdown that another thread has asked for, and tells the VMM that it is done. */
export function answerShootdown(): void {
  flushTlb();
  ringDoorbell(DOORBELL_TLB_FLUSHED);
}
