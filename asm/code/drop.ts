// The one interface for dropping code. It decides when a page is watched for writes, and drops the decoded blocks and
// the translations of a page that has changed.
//
// Each processor has its own blocks and translations. A processor that writes to another's code marks the page as stale
// for that one, as a device does. The other drops the page when it next serialises, maps code or starts a slice.

import { STALE_GROUP_SHIFT } from "../../src/abi/memory";
import { COUNT_CACHE_FLUSHES, COUNT_INVALIDATED_PAGES } from "../../src/abi/vp";
import { leaveBlock, setAssumesAvx } from "../cpu/state/mode";
import { count } from "../cpu/state/registers";
import { hurry, isParallel, otherVps, thisVp, vpIndex } from "../hv/shared/processors";
import { awaitAnswers } from "../hv/vp/presence";
import { fence, HostAddress } from "../mmu/host";
import { shootDownWrites } from "../mmu/shootdown";
import { hasStalePages, markStale, stalePagesOf, stalePendingOf, usersOf } from "../mmu/users";
import { forgetBlocks, freeBlock } from "./blocks";
import { dropRegionsOf, forgetRegions } from "./jit/regions";
import { addCodePage, CodePage, findCodePage, freeAllCodePages, freeCodePage, holdsCode } from "./pages";

/**
 * Starts to watch the page for writes, and returns its record. Call it before reading instructions from the page. It may
 * wait for other processors, and so empty the TLBs.
 */
export function watchCodePage(host: HostAddress): CodePage {
  const known = findCodePage(host);
  if (known) return known;
  const page = addCodePage(host);
  awaitAnswers(shootDownWrites(page.host, atomic.or<u32>(usersOf(host), thisVp)));
  return page;
}

function stopWatching(host: HostAddress): void {
  atomic.and<u32>(usersOf(host), ~thisVp);
}

/** Drops the code of the page that holds a host address. */
export function dropPage(host: HostAddress): void {
  const page = findCodePage(host);
  if (!page) return;
  dropRegionsOf(page);
  let block = page.blocks;
  while (block) {
    freeBlock(block);
    block = block.nextInPage;
  }
  stopWatching(host);
  freeCodePage(page);
  count(COUNT_INVALIDATED_PAGES);
  leaveBlock();
}

/** Whether a write to these bytes of one page would change decoded code. Data beside the code does not count. */
@inline export function writeWouldDropCode(host: HostAddress, length: u32): bool {
  return holdsCode(host, length);
}

/**
 * Takes a page away from other processors, without waiting for them. One that wants it back has to wait for this
 * processor, which is a writer, and so it cannot decode the bytes before they are written.
 */
function evict(host: HostAddress, vps: u32): void {
  // A third processor that finds no code left must be able to rely on the marks.
  for (let left = vps; left; left &= left - 1) markStale(ctz(left), host);
  atomic.and<u32>(usersOf(host), ~vps);
  // One of them may have dropped the page and taken it again meanwhile.
  for (let left = vps; left; left &= left - 1) {
    markStale(ctz(left), host);
    hurry(ctz(left));
  }
}

/** Call it before the processor writes these bytes of a page that holds code. `users` is the page's entry. */
export function codeWritten(host: HostAddress, length: u32, users: u32): void {
  if (users & otherVps) evict(host, users & otherVps);
  if (writeWouldDropCode(host, length)) dropPage(host);
}

function dropMarkedPages(): void {
  const groupSize: u32 = 1 << (STALE_GROUP_SHIFT - 3);
  const marks = stalePagesOf(vpIndex);
  for (let groups = atomic.xchg<u32>(stalePendingOf(vpIndex), 0); groups; groups &= groups - 1) {
    for (let at = ctz(groups) * groupSize, end = at + groupSize; at < end; at += 8) {
      if (!load<u64>(marks + at)) continue;
      for (let bits = atomic.xchg<u64>(marks + at, 0); bits; bits &= bits - 1) dropPage(((at << 3) + <u32>ctz(bits)) << 12);
    }
  }
}

/** Drops the code of the pages that other threads have written. */
@inline export function dropStalePages(): void {
  if (hasStalePages()) dropMarkedPages();
}

/** For a serialising instruction: others see this processor's writes, and it sees their changes to code. */
export function serialise(): void {
  if (isParallel) fence();
  dropStalePages();
}

/** Empties this processor's caches of blocks and translations. */
export function dropAllCode(): void {
  freeAllCodePages(stopWatching);
  forgetBlocks();
  forgetRegions();
  setAssumesAvx(false);
  count(COUNT_CACHE_FLUSHES);
  leaveBlock();
}
