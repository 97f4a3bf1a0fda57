// Records the instructions whose look-ups in the TLB often fail. Most look-ups simply bail when they fail, because code
// without calls is smaller and faster. When a region bails too often, it is translated again with slow paths for these.

import { HostAddress } from "../../mmu/host";
import { TROUBLES } from "./layout";

/** The TLB had no entry. */
export const MISSES: u32 = 1;
/** The bytes lay in two pages. */
export const CROSSES: u32 = 2;

/** Each hash of an address has a byte. Two instructions may share one, which only makes the code of one of them larger. */
const HASH_BITS: u32 = 16;

@inline function recordOf(host: HostAddress): usize {
  return TROUBLES + ((host ^ (host >>> HASH_BITS)) & ((1 << HASH_BITS) - 1));
}

@inline export function troubleAt(host: HostAddress): u32 {
  return load<u8>(recordOf(host));
}

/** Returns whether this is news. */
export function noteTrouble(host: HostAddress, trouble: u32): bool {
  const before = troubleAt(host);
  store<u8>(recordOf(host), before | trouble);
  return (trouble & ~before) != 0;
}

export function forgetTroubles(): void {
  memory.fill(TROUBLES, 0, 1 << HASH_BITS);
}
