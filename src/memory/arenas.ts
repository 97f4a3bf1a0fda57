// Where the processors' arenas and guest RAM lie in the shared memory. src/abi/memory.ts has the map.
import { ARENA_SIZE } from "../abi/arena.ts";
import { FURTHER_SLOTS, RAM_BASE, SHARED_END } from "../abi/memory.ts";

/** How many processors the memory has arenas for. */
export function slotCount(shared: SharedArrayBuffer): number {
  return new DataView(shared).getUint32(FURTHER_SLOTS, true) + 1;
}

/** The address of a slot's arena. */
export function arenaOf(slot: number): number {
  return slot === 0 ? 0 : SHARED_END + (slot - 1) * ARENA_SIZE;
}

/** Where guest RAM starts in a memory with this many slots. */
export function ramBase(slots: number): number {
  return RAM_BASE + (slots - 1) * ARENA_SIZE;
}
