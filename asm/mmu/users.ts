// Which processors have code from a host page, and which may write to it.
//
// A processor enters itself as a writer before it looks for code, and as a user of code before it looks for writers.
// Both are in one word, so at least one of two processors sees the other.

import {
  PAGE_USERS, STALE_GROUP_SHIFT, STALE_PAGES, STALE_PAGES_SIZE, STALE_PENDING, STALE_PENDING_SIZE, USERS_WRITERS_SHIFT,
} from "../../src/abi/memory";
import { thisVp, vpIndex } from "../hv/shared/processors";
import { HostAddress } from "./host";

/** The address of the page's entry in `PAGE_USERS`. */
@inline export function usersOf(host: HostAddress): usize {
  return PAGE_USERS + ((host >>> 12) << 2);
}

/**
 * Enters this processor as a writer, and returns the entry. Another writer takes this processor out of the entry when it
 * marks the page as stale. This processor runs its old code for a while yet, so until then it still counts as a user of code.
 */
@inline export function becomeWriter(host: HostAddress): u32 {
  let users = atomic.load<u32>(usersOf(host));
  const writer = thisVp << USERS_WRITERS_SHIFT;
  if (!(users & writer)) users = atomic.or<u32>(usersOf(host), writer);
  return hasStalePages() && isStale(host) ? users | thisVp : users;
}

@inline export function stalePagesOf(vp: u32): usize {
  return STALE_PAGES + vp * STALE_PAGES_SIZE;
}

@inline export function stalePendingOf(vp: u32): usize {
  return STALE_PENDING + vp * STALE_PENDING_SIZE;
}

/** Whether another thread has written to a page from which this processor still has code. */
@inline export function hasStalePages(): bool {
  return load<u32>(stalePendingOf(vpIndex)) != 0;
}

function isStale(host: HostAddress): bool {
  const page = <u32>host >>> 12;
  return (load<u32>(stalePagesOf(vpIndex) + ((page >> 5) << 2)) & (1 << (page & 31))) != 0;
}

export function markStale(vp: u32, host: HostAddress): void {
  const page = <u32>host >>> 12;
  atomic.or<u32>(stalePagesOf(vp) + ((page >> 5) << 2), 1 << (page & 31));
  atomic.or<u32>(stalePendingOf(vp), 1 << (page >> STALE_GROUP_SHIFT));
}
