// Physical region pages, by which a command names its data in guest memory.

import { PAGE_SIZE } from "../../base/size.ts";
import { u64Number } from "../../base/wire.ts";
import type { GuestMemory } from "../../memory/guest-memory.ts";
import { PagedRange } from "../../memory/paged-range.ts";
import { type Command, CommandError, MAX_TRANSFER } from "./protocol.ts";

const ENTRY_SIZE = 8;

function pageOf(address: number): number {
  if (address % PAGE_SIZE !== 0) throw new CommandError("PRP_OFFSET_INVALID");
  return address / PAGE_SIZE;
}

/** Throws `GuestError` if a list is not in memory. */
export function dataOf({ prp1, prp2 }: Command, length: number, memory: GuestMemory): PagedRange {
  if (length > MAX_TRANSFER) throw new CommandError("INVALID_FIELD");
  const offset = prp1 % PAGE_SIZE;
  if (offset % 4 !== 0) throw new CommandError("PRP_OFFSET_INVALID");
  const count = Math.ceil((offset + length) / PAGE_SIZE);
  const pages = [Math.floor(prp1 / PAGE_SIZE)];
  if (count === 2) pages.push(pageOf(prp2));
  // Only the first list can start inside its page, and a whole page holds any transfer. So there are at most two.
  for (let list = prp2; pages.length < count;) {
    if (list % ENTRY_SIZE !== 0) throw new CommandError("PRP_OFFSET_INVALID");
    const [room, wanted] = [(PAGE_SIZE - (list % PAGE_SIZE)) / ENTRY_SIZE, count - pages.length];
    const entries = memory.readBytes(list, Math.min(room, wanted) * ENTRY_SIZE);
    const listed = wanted > room ? room - 1 : wanted;
    for (let index = 0; index < listed; index++) pages.push(pageOf(u64Number.get(entries, index * ENTRY_SIZE, true)));
    if (wanted > room) list = pageOf(u64Number.get(entries, listed * ENTRY_SIZE, true)) * PAGE_SIZE;
  }
  return new PagedRange(offset, length, pages);
}
