// The records of translated regions, and of the entries by which they are found.

import { MODE_32, MODE_64, MODE_CAREFUL, MODE_FLAT, MODE_NO_VECTORS, MODE_USER } from "../../cpu/state/mode";
import { HostAddress } from "../../mmu/host";
import { Block, hotThreshold } from "../blocks";
import { CodePage } from "../pages";
import { releaseRegions } from "./host";
import { ENTRY_CACHES, ENTRY_CACHES_SIZE, REGION_POOL, REGION_POOL_END, REGIONS } from "./layout";
import { discardModule } from "./module";
import { forgetTroubles } from "./troubles";
import { noteDropped } from "./volume";

/** The size of the hub's table, and so the most regions between two flushes. */
export const MAX_REGIONS: u32 = 0x8000;
export const MODE_COUNT: u32 = 8;

/** Deeper calls go back to the run loop first, so that the host's stack cannot overflow. */
export const MAX_DEPTH: u32 = 120;
/**
 * For each slot, an i8: the depth up to which its region takes direct calls. It is -1 once the region is dropped
 * or replaced, which sends its callers to the hub.
 */
export const DEPTH_LIMITS = memory.data(MAX_REGIONS);

@inline export function regionIn(slot: u32): Region {
  return load<Region>(REGIONS + (slot << 2));
}

/** Code that a region covers, but has no entry for, must be this much hotter to get a region of its own. */
const COVERED_FACTOR: u32 = 4;

export const WAITING: u32 = 0;
export const INSTALLED: u32 = 1;
export const DROPPED: u32 = 2;

@unmanaged
export class Region {
  /** Its function's place in the hub's table. */
  slot!: u32;
  state!: u32;
  entries!: Entry | null;
  nextWaiting!: Region | null;
  /** How many slices have ended in it. */
  samples!: u32;
  /** How often it has bailed after a look-up, and whether that has shown a new trouble. */
  bails!: u32;
  hasNewTrouble!: bool;
  root!: Block;
  /** A region whose callers must stop using it once this one is installed. */
  replaces!: Region | null;
  /** Older regions can call another region with the same root directly. */
  hasStandIn!: bool;
  /** An array of the blocks that it took in. */
  blocks!: usize;
  blockCount!: u32;
  /** How many instructions it has if it is a leaf, and otherwise zero. */
  leafLength!: u32;

  @inline blockAt(index: u32): Block {
    return load<Block>(this.blocks + (index << 2));
  }

  includes(block: Block): bool {
    for (let index: u32 = 0; index < this.blockCount; index++) if (this.blockAt(index) == block) return true;
    return false;
  }
}

/** A place at which a region can be entered. An entry cache holds copies of this record's first 16 bytes. */
@unmanaged
export class Entry {
  host!: HostAddress;
  slot!: u32;
  /** The offset of its page in the region. */
  page!: i32;
  label!: u16;
  /** About how many instructions run from here until the next charge to the budget. */
  cost!: u16;
  region!: Region;
  block!: Block;
  next!: Entry | null;
}

@unmanaged
class PageLink {
  region!: Region;
  next!: u32;
}

export const CACHED_ENTRY_SHIFT: u32 = 4;
export const ENTRY_CACHE_MASK: u32 = 0x7fff;
export const ENTRY_HASH_SHIFT: u32 = 13;

let poolTop: usize = REGION_POOL;
let slotCount: u32 = 0;
let waiting: Region | null = null;

/** Numbers the modes that can be translated from zero. It gives -1 for the others. */
@inline export function modeNumber(mode: u32): i32 {
  const kind = mode & (MODE_64 | MODE_32 | MODE_FLAT | MODE_CAREFUL);
  if (kind != MODE_64 && kind != (MODE_32 | MODE_FLAT)) return -1;
  return (mode & MODE_USER) | (kind == MODE_64 ? 0 : 2) | (mode & MODE_NO_VECTORS ? 4 : 0);
}

export function entryCache(number: u32): usize {
  return ENTRY_CACHES + number * ((ENTRY_CACHE_MASK + 1) << CACHED_ENTRY_SHIFT);
}

function cachedEntry(block: Block): usize {
  const hash = (block.host ^ (block.host >> ENTRY_HASH_SHIFT)) & ENTRY_CACHE_MASK;
  return entryCache(modeNumber(block.mode)) + (hash << CACHED_ENTRY_SHIFT);
}

export function cacheEntry(block: Block): void {
  v128.store(cachedEntry(block), v128.load(block.entry));
}

function forgetEntry(block: Block): void {
  if (load<u32>(cachedEntry(block)) == block.host) store<u32>(cachedEntry(block), 0);
  block.entry = 0;
}

/** Allocates zeroed memory, which lasts until all code is dropped. */
export function allocate(bytes: u32): usize {
  const start = poolTop;
  poolTop += (bytes + 7) & ~7;
  memory.fill(start, 0, bytes);
  return start;
}

export function hasRoomForRegion(): bool {
  return slotCount < MAX_REGIONS && poolTop + 0x1_0000 <= REGION_POOL_END;
}

function retire(region: Region): void {
  store<i8>(DEPTH_LIMITS + region.slot, -1);
}

/** The region that a call or jump to the block can go straight to. */
export function regionStartingAt(block: Block | null): Region | null {
  const region = block ? changetype<Region | null>(block.rootOf) : null;
  return region && region.state != DROPPED && load<i8>(DEPTH_LIMITS + region.slot) >= 0 ? region : null;
}

export function createRegion(root: Block, replaces: Region | null): Region {
  const region = changetype<Region>(allocate(offsetof<Region>()));
  region.slot = slotCount++;
  region.root = root;
  region.replaces = replaces;
  region.hasStandIn = !replaces && regionStartingAt(root) != null;
  store<Region>(REGIONS + (region.slot << 2), region);
  store<i8>(DEPTH_LIMITS + region.slot, MAX_DEPTH);
  root.rootOf = changetype<u32>(region);
  region.nextWaiting = waiting;
  waiting = region;
  return region;
}

export function addEntry(region: Region, block: Block, page: i32, label: u32, cost: u32): void {
  const entry = changetype<Entry>(allocate(offsetof<Entry>()));
  entry.host = block.host;
  entry.slot = region.slot;
  entry.page = page;
  entry.label = <u16>label;
  entry.cost = <u16>cost;
  entry.region = region;
  entry.block = block;
  entry.next = region.entries;
  region.entries = entry;
  block.awaitsEntry = true;
}

/** Records that the region must be dropped when code in the page changes. */
export function dependOn(region: Region, page: CodePage): void {
  const link = changetype<PageLink>(allocate(offsetof<PageLink>()));
  link.region = region;
  link.next = page.regions;
  page.regions = changetype<u32>(link);
}

/** The slot after that of the newest region. */
export function nextSlot(): u32 {
  return slotCount;
}

function settle(region: Region, state: u32): void {
  for (let index: u32 = 0; region.state == WAITING && index < region.blockCount; index++) {
    const covered = region.blockAt(index);
    covered.due = covered.heat + hotThreshold * COVERED_FACTOR;
  }
  region.state = state;
  if (state == DROPPED) retire(region);
  else if (region.replaces) retire(region.replaces!);
  let entry = region.entries;
  while (entry) {
    const block = entry.block;
    block.awaitsEntry = false;
    if (state == INSTALLED) {
      block.entry = changetype<u32>(entry);
      cacheEntry(block);
    } else if (block.entry == changetype<u32>(entry)) {
      forgetEntry(block);
    }
    entry = entry.next;
  }
}

function settleOldestFirst(region: Region | null, state: u32): void {
  if (!region) return;
  settleOldestFirst(region.nextWaiting, state);
  if (region.state == WAITING) settle(region, state);
}

/** The regions that waited for their module have been compiled, or could not be. */
export function settleWaitingRegions(compiled: bool): void {
  settleOldestFirst(waiting, compiled ? INSTALLED : DROPPED);
  waiting = null;
}

/** Call it before the page's blocks are freed. */
export function dropRegionsOf(page: CodePage): void {
  for (let link = page.regions; link; link = changetype<PageLink>(link).next) {
    const region = changetype<PageLink>(link).region;
    if (region.state != DROPPED) settle(region, DROPPED);
  }
}

/** Call it when all blocks are forgotten too. */
export function forgetRegions(): void {
  if (!slotCount) return;
  releaseRegions();
  memory.fill(ENTRY_CACHES, 0, ENTRY_CACHES_SIZE);
  poolTop = REGION_POOL;
  slotCount = 0;
  waiting = null;
  discardModule();
  forgetTroubles();
  noteDropped();
}
