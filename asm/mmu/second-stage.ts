// The second stage of translation, which src/abi/second-stage.ts lays out. Only a miss in the TLB comes here, so an access that hits
// costs the same with and without it. Its tables change only while no processor uses them.

import {
  OVERLAY_ADDRESS, OVERLAY_ENTRY, OVERLAY_SIZE, STAGE_ACCESSED, STAGE_DIRTY, STAGE_EXECUTABLE, STAGE_HINT_COUNT, STAGE_HINTS,
  STAGE_OVERLAY_COUNT, STAGE_OVERLAYS, STAGE_READABLE, STAGE_ROOT, STAGE_ROOT_ENTRIES, STAGE_TABLE_ENTRIES, STAGE_WRITABLE,
} from "../../src/abi/second-stage";
import { HostAddress, PAGE_FRAME, PAGE_OFFSET } from "./host";

const OVERLAY_PRESENT: u64 = 1;

/** The stage that is in use, or zero if addresses go by the machine's table of regions. */
export let secondStage: usize = 0;
/** The entry that `lookUpStage` last found, or zero, and where it is. */
export let stageEntry: u32 = 0;
let entryAddress: usize = 0;

/** The caller must flush the TLBs. */
export function useSecondStage(stage: usize): void {
  secondStage = stage;
}

@inline function overlayAt(index: u32): usize {
  return secondStage + STAGE_OVERLAYS + index * OVERLAY_SIZE;
}

@inline function hintOf(gpa: u64): usize {
  return secondStage + STAGE_HINTS + (<u32>(gpa >> 12) & (STAGE_HINT_COUNT - 1));
}

function findOverlay(gpa: u64): usize {
  for (let index: u32 = 0; index < <u32>STAGE_OVERLAY_COUNT; index++) {
    if (load<u64>(overlayAt(index), OVERLAY_ADDRESS) == ((gpa & PAGE_FRAME) | OVERLAY_PRESENT)) return overlayAt(index) + OVERLAY_ENTRY;
  }
  return 0;
}

@inline function findEntry(gpa: u64): usize {
  if (gpa >> 30 >= <u64>STAGE_ROOT_ENTRIES) return 0;
  const overlay = load<u8>(hintOf(gpa)) ? findOverlay(gpa) : 0;
  if (overlay) return overlay;
  const directory = <usize>load<u32>(secondStage + (<u32>(gpa >> 30) << 2), STAGE_ROOT);
  const leaf = directory ? <usize>load<u32>(directory + (((<u32>gpa >> 21) & (STAGE_TABLE_ENTRIES - 1)) << 2)) : 0;
  return leaf ? leaf + (((<u32>gpa >> 12) & (STAGE_TABLE_ENTRIES - 1)) << 2) : 0;
}

/** Returns zero unless the guest may read the address. The page then counts as accessed. */
export function lookUpStage(gpa: u64): HostAddress {
  entryAddress = findEntry(gpa);
  stageEntry = entryAddress ? load<u32>(entryAddress) : 0;
  if (!(stageEntry & STAGE_READABLE)) return 0;
  if (!(stageEntry & STAGE_ACCESSED)) atomic.or<u32>(entryAddress, STAGE_ACCESSED);
  return (stageEntry & ~PAGE_OFFSET) + (<u32>gpa & PAGE_OFFSET);
}

/** The `REGION_*` rights to the page that was looked up last. A clean page has the right to write only for a write, which makes it dirty. */
export function stageRights(forWrite: bool): u32 {
  const rights = stageEntry & (STAGE_WRITABLE | STAGE_EXECUTABLE);
  if (stageEntry & STAGE_DIRTY) return rights;
  if (!forWrite) return rights & ~STAGE_WRITABLE;
  if (rights & STAGE_WRITABLE) atomic.or<u32>(entryAddress, STAGE_DIRTY);
  return rights;
}

export function claimStageWrite(gpa: u64): bool {
  return lookUpStage(gpa) != 0 && (stageRights(true) & STAGE_WRITABLE) != 0;
}

/** The page that holds an overlay's content. */
export function overlayPage(index: u32): HostAddress {
  return load<u32>(overlayAt(index), OVERLAY_ENTRY) & ~PAGE_OFFSET;
}

/** Puts an overlay where an MSR says. Returns whether it has moved, and then the caller must flush the TLBs. */
export function placeOverlay(index: u32, msr: u64): bool {
  const address = msr & OVERLAY_PRESENT ? msr & (PAGE_FRAME | OVERLAY_PRESENT) : 0;
  if (address) store<u8>(hintOf(address), 1);
  return atomic.xchg<u64>(overlayAt(index) + OVERLAY_ADDRESS, address) != address;
}
