// Guards make LOCK CMPXCHG16B atomic among processors that run in parallel, although WebAssembly has no atomic of that size.
//
// Stopping the other processors for each one would be too slow, since Linux uses it to free memory. So they are stopped
// once, to guard the operand. No TLB lets a write go straight to a page with a guard, and every write to the guarded
// bytes holds the page's lock. Readers need no lock, because the host stores 16 aligned bytes at once.
// Devices take no lock. They enter themselves in `PAGE_USERS` before they write, and a guard is of no use until they are done.
//
// A page has four guards, one for each 16-byte column of its 64-byte lines. It loses them after many other writes in a row.

import { GUARD_LOCK_COUNT, GUARD_LOCK_SIZE, GUARD_LOCKS } from "../../src/abi/hv-shared";
import { GUARD_IDLE_WRITES, GUARD_IDLE_WRITES_SIZE, USERS_DEVICE_SHARES, USERS_GUARDS, USERS_GUARDS_SHIFT } from "../../src/abi/memory";
import { lock, unlock } from "../hv/shared/mutex";
import { HostAddress, PAGE_OFFSET } from "./host";
import { shootDownWrites } from "./shootdown";
import { usersOf } from "./users";

/** The byte that counts the writes to a page since a guard was last of use. The count need not be exact. */
@inline function idleWritesOf(host: HostAddress): usize {
  return GUARD_IDLE_WRITES + ((host >>> 12) & (GUARD_IDLE_WRITES_SIZE - 1));
}

@inline function lockOf(host: HostAddress): usize {
  return GUARD_LOCKS + ((host >>> 12) & (GUARD_LOCK_COUNT - 1)) * GUARD_LOCK_SIZE;
}

export function lockPage(host: HostAddress): void {
  lock(lockOf(host));
}

export function unlockPage(host: HostAddress): void {
  unlock(lockOf(host));
}

/** The guards that would cover these bytes of one page. */
function guardsOf(host: HostAddress, length: u32): u32 {
  const columns = min<u32>(((<u32>host & 15) + length + 15) >> 4, 4);
  const bits: u32 = ((1 << columns) - 1) << ((<u32>host >> 4) & 3);
  return ((bits | (bits >> 4)) << USERS_GUARDS_SHIFT) & USERS_GUARDS;
}

function isGuarded(host: HostAddress, length: u32): bool {
  return (atomic.load<u32>(usersOf(host)) & guardsOf(host, length)) != 0;
}

/** Call it with the page's lock. Returns whether nothing else can write these 16 bytes until the lock is given back. */
export function isExclusive(host: HostAddress): bool {
  const users = atomic.load<u32>(usersOf(host));
  return (users & guardsOf(host, 16)) != 0 && users < <u32>USERS_DEVICE_SHARES;
}

/** Call it while the other processors are stopped. */
export function addGuard(host: HostAddress): void {
  shootDownWrites(host & ~PAGE_OFFSET, atomic.or<u32>(usersOf(host), guardsOf(host, 16)));
}

export function removeGuards(host: HostAddress): void {
  lockPage(host);
  atomic.and<u32>(usersOf(host), ~USERS_GUARDS);
  unlockPage(host);
}

@inline export function keepGuards(host: HostAddress): void {
  store<u8>(idleWritesOf(host), 0);
}

/** Call it before a write to a page that has guards. Returns whether the write must hold the page's lock. */
export function meetsGuard(host: HostAddress, length: u32): bool {
  const writes = <u8>(load<u8>(idleWritesOf(host)) + 1);
  store<u8>(idleWritesOf(host), writes);
  if (!writes) removeGuards(host);
  return isGuarded(host, length);
}
