// A lock in one word of the shared memory, for work that takes far less time than a sleep.

import { FOREVER, waitWhile } from "../host";

const FREE: u32 = 0;
const HELD: u32 = 1;
const WANTED: u32 = 2;
const SPINS: u32 = 200;

/** Spins for a moment, and returns whether it got the lock. */
export function tryLock(mutex: usize): bool {
  for (let spin: u32 = 0; spin < SPINS; spin++) {
    if (atomic.load<u32>(mutex) == FREE && atomic.cmpxchg<u32>(mutex, FREE, HELD) == FREE) return true;
  }
  return false;
}

export function lock(mutex: usize): void {
  if (tryLock(mutex)) return;
  while (atomic.xchg<u32>(mutex, WANTED) != FREE) waitWhile(mutex, WANTED, FOREVER);
}

export function unlock(mutex: usize): void {
  if (atomic.xchg<u32>(mutex, FREE) == WANTED) atomic.notify(mutex, 1);
}
