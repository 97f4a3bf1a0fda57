// What one processor can ask of another's TLBs, and how the other carries it out. asm/hv/vp/presence.ts says when.

import { MAX_REQUESTED_PAGES, REQUESTED_PAGES, REQUESTS } from "../../src/abi/mailbox";
import { USERS_WRITERS_SHIFT } from "../../src/abi/memory";
import { ofVp, thisVp } from "../hv/shared/processors";
import { HostAddress, PAGE_FRAME } from "./host";
import { dropWriteTags, flushLocalPages, flushPage, flushTlb } from "./tlb";
import { usersOf } from "./users";

// The bits of `REQUESTS`.
export const REQUEST_ANSWER: u32 = 1;
export const REQUEST_FLUSH_LOCAL: u32 = 2;
export const REQUEST_FLUSH_ALL: u32 = 4;
const REQUEST_PAGES: u32 = 8;

// An entry of `REQUESTED_PAGES` is the address of a page plus one of these. Zero marks a free entry.
export const FLUSH_LINEAR_PAGE: u64 = 1;
export const STOP_WRITING_HOST_PAGE: u64 = 2;

const PAGES_SIZE: u32 = MAX_REQUESTED_PAGES * 8;

export function request(vp: u32, requests: u32): void {
  atomic.or<u32>(ofVp(vp, REQUESTS), requests);
}

/** If the processor's list is full, it is asked to empty its TLBs, which serves for any page. */
export function requestForPage(vp: u32, entry: u64): void {
  const list = ofVp(vp, REQUESTED_PAGES);
  for (let at: u32 = 0; at < PAGES_SIZE; at += 8) {
    if (!atomic.load<u64>(list + at) && !atomic.cmpxchg<u64>(list + at, 0, entry)) return request(vp, REQUEST_PAGES);
  }
  request(vp, REQUEST_FLUSH_ALL);
}

/** Sends this processor's later writes to a host page through the slow path. */
export function stopWriting(page: HostAddress): void {
  dropWriteTags(page);
  atomic.and<u32>(usersOf(page), ~(thisVp << USERS_WRITERS_SHIFT));
}

export function carryOutRequests(requests: u32): void {
  if (requests & REQUEST_FLUSH_ALL) flushTlb();
  else if (requests & REQUEST_FLUSH_LOCAL) flushLocalPages();
  if (!(requests & REQUEST_PAGES)) return;
  for (let at: u32 = 0; at < PAGES_SIZE; at += 8) {
    if (!atomic.load<u64>(REQUESTED_PAGES + at)) continue;
    const entry = atomic.xchg<u64>(REQUESTED_PAGES + at, 0);
    if (requests & REQUEST_FLUSH_ALL) continue;
    if (entry & FLUSH_LINEAR_PAGE) flushPage(entry & PAGE_FRAME);
    else stopWriting(<HostAddress>(entry & PAGE_FRAME));
  }
}
