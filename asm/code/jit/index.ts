// Decides when a hot block is translated, when a region is translated again, and when the waiting translations are compiled.

import { COUNT_CODE_BYTES, COUNT_MODULES, COUNT_REGIONS, LEAVE_BLOCK } from "../../../src/abi/vp";
import { MODE_USER } from "../../cpu/state/mode";
import { count } from "../../cpu/state/registers";
import { comeBack, goAway } from "../../hv/vp/presence";
import { PAGE_OFFSET } from "../../mmu/host";
import { Block, hotThreshold } from "../blocks";
import { dropAllCode, watchCodePage } from "../drop";
import { hasRoomForPages } from "../pages";
import { defineBranchKinds } from "./branches";
import { addForwarders } from "./forwarders";
import { discover, likelyTarget, MAX_PAGES, NO_LEAF, nodeAt, nodeCount, pageCount, pageOf, PAGES } from "./graph";
import { installRegions } from "./host";
import { REGION_SIGNATURE } from "./hub";
import { defineArithmeticTranslators } from "./integer/arithmetic";
import { defineBitFieldTranslators } from "./integer/bit-fields";
import { defineBitTranslators } from "./integer/bits";
import { defineLockedTranslators } from "./integer/locked";
import { defineMoveTranslators } from "./integer/move";
import { defineMultiplyTranslators } from "./integer/multiply";
import { defineShiftTranslators } from "./integer/shift";
import { MODULE_BYTES } from "./layout";
import { leafLength } from "./leaves";
import { addFunction, batchBytes, finishModule, functionCount, isBatchFull } from "./module";
import { firstPosition, ordered, orderNodes } from "./order";
import {
  addEntry, allocate, createRegion, dependOn, Entry, hasRoomForRegion, INSTALLED, modeNumber, nextSlot, Region, regionIn, regionStartingAt,
  settleWaitingRegions, WAITING,
} from "./regions";
import { bailedBase, bailedSlot, bailTrouble } from "./runtime";
import { costFrom, emitRegion } from "./structure";
import { noteTrouble } from "./troubles";
import { unit } from "./unit";
import { noteCompiled, shouldDropCode } from "./volume";

/**
 * Compiling a module is slow, so regions wait in a batch. The batch is compiled once the interpreter has run this many
 * instructions of the waiting code, and some more for each region. The wait is longer than compiling takes, because code
 * that is spread over many modules also runs more slowly.
 */
const WAITING_INSTRUCTIONS: u32 = 300_000;
const WAITING_INSTRUCTIONS_PER_REGION: u32 = 40_000;
/** A slice of translated code counts as this many of those instructions. */
const WAITING_SLICE: u32 = 500;
/** The runs of a waiting block are counted this many at a time. */
const WAITING_RUNS: u32 = 16;
/** A function that hot code calls is translated with it, even if it is this much cooler. */
const WARM_FACTOR: u32 = 3;
/** This many bails cost about 2% of a slice. A region may have as many for each of its samples, and for each run before it was made. */
const TOLERATED_BAILS: u32 = 4;
const MAX_CALLEES: u32 = 32;
const MAX_CALLEE_DEPTH: u32 = 16;
const CALLEES = memory.data(MAX_CALLEES * MAX_CALLEE_DEPTH * 4, 4);

let batches: bool = true;
let waitingInstructions: u32 = 0;

/** Call it while the table has only the integer rows, because some later rows have the same mnemonics. */
export function defineIntegerTranslators(): void {
  defineArithmeticTranslators();
  defineMultiplyTranslators();
  defineShiftTranslators();
  defineBitTranslators();
  defineBitFieldTranslators();
  defineMoveTranslators();
  defineLockedTranslators();
  defineBranchKinds();
}

export function setBatching(enabled: bool): void {
  batches = enabled;
}

function compileBatch(): void {
  const regions = functionCount;
  addForwarders();
  const length = finishModule(regions, 0);
  goAway();
  settleWaitingRegions(installRegions(MODULE_BYTES, length, nextSlot() - regions, regions));
  comeBack();
  waitingInstructions = 0;
  noteCompiled(length);
  count(COUNT_MODULES);
  count(COUNT_CODE_BYTES, length);
}

function hasRoom(): bool {
  return !shouldDropCode() && hasRoomForRegion() && hasRoomForPages(MAX_PAGES);
}

/** Returns false if it had to empty the caches. The caller's block is then gone. */
function makeRoom(): bool {
  if (hasRoom()) return true;
  dropAllCode();
  return false;
}

function recordRegion(region: Region): void {
  region.leafLength = leafLength();
  region.blocks = allocate(nodeCount << 2);
  for (let index: u32 = 0; index < pageCount; index++) dependOn(region, watchCodePage(load<u32>(PAGES + (index << 2))));
  for (let position = firstPosition; position < nodeCount; position++) {
    const node = ordered(position);
    store<Block>(region.blocks + (region.blockCount++ << 2), node.block);
    if (node.returnOffset != NO_LEAF) continue;
    node.block.region = changetype<u32>(region);
    node.block.due = node.block.heat + WAITING_RUNS;
    if (node.isEntry) addEntry(region, node.block, pageOf(node.offset), node.label, node.label ? costFrom(node) : 0);
  }
}

/** Translates the graph that was last discovered. */
function translateGraph(root: Block, samples: u32, replaces: Region | null = null): void {
  const region = createRegion(root, replaces);
  region.samples = samples;
  orderNodes();
  emitRegion(region);
  const before = batchBytes();
  addFunction(REGION_SIGNATURE, unit.mode & MODE_USER ? "user-" : "kernel-", root.address);
  watchCodePage(root.host).translatedBytes += batchBytes() - before;
  recordRegion(region);
  count(COUNT_REGIONS);
  if (!batches || isBatchFull()) compileBatch();
}

function isWarmCallee(block: Block): bool {
  return !block.entry && !block.awaitsEntry && block.heat * WARM_FACTOR >= hotThreshold && block.heat != 0;
}

/** Translates the root's warm callees and then the root, so that the root can call them directly. */
function translateWithCallees(root: Block, depth: u32): void {
  if (!hasRoom() || !discover(root, true)) return;
  const callees = CALLEES + depth * MAX_CALLEES * 4;
  let found: u32 = 0;
  for (let index: u32 = 0; index < nodeCount && found < MAX_CALLEES && depth < MAX_CALLEE_DEPTH; index++) {
    const callee = likelyTarget(nodeAt(index));
    if (callee && callee != root && isWarmCallee(callee)) store<Block>(callees + (found++ << 2), callee);
  }
  root.awaitsEntry = true;
  for (let index: u32 = 0; index < found; index++) {
    const callee = load<Block>(callees + (index << 2));
    if (isWarmCallee(callee)) translateWithCallees(callee, depth + 1);
  }
  root.awaitsEntry = false;
  if (!found || (hasRoom() && discover(root, true))) translateGraph(root, 0);
}

function noteWaiting(instructions: u32): void {
  waitingInstructions += instructions;
  if (waitingInstructions > WAITING_INSTRUCTIONS + functionCount * WAITING_INSTRUCTIONS_PER_REGION) compileBatch();
}

/** Call it for a block without an entry that is `due`. Returns false if it had to empty the caches. */
export function considerBlock(block: Block): bool {
  if (block.region && changetype<Region>(block.region).state == WAITING) {
    block.due = block.heat + WAITING_RUNS;
    noteWaiting((block.length + 2) * WAITING_RUNS);
    return true;
  }
  block.due = block.heat * 2 + hotThreshold;
  if (modeNumber(block.mode) < 0) return true;
  if (!makeRoom()) return false;
  unit.mode = block.mode;
  translateWithCallees(block, 0);
  return true;
}

/**
 * A slice has ended at this entry. The hottest code is translated again, in one piece with the paths that
 * have warmed up since and with the regions that it runs into.
 */
export function sampleEntry(block: Block): void {
  const region = changetype<Entry>(block.entry).region;
  const samples = ++region.samples;
  if (functionCount) noteWaiting(WAITING_SLICE);
  if (!isMilestone(samples) || block.awaitsEntry || !makeRoom()) return;
  unit.mode = block.mode;
  if (!discover(block, false) || !wouldGain(region)) return;
  translateGraph(block, samples);
}

@inline function firstMilestone(): u32 {
  return max<u32>(hotThreshold / 2, 8);
}

/** The milestones grow further apart, so translating again takes a shrinking share of the time. */
function isMilestone(samples: u32): bool {
  return samples == firstMilestone() || samples == firstMilestone() * 16 || samples == firstMilestone() * 256;
}

/** Whether the graph that was last discovered has hot code that the region lacks, or can call more regions directly. */
function wouldGain(region: Region): bool {
  for (let index: u32 = 0; index < nodeCount; index++) {
    const block = nodeAt(index).block;
    if (block.heat >= hotThreshold && !region.includes(block)) return true;
    const callee = regionStartingAt(likelyTarget(nodeAt(index)));
    if (callee && callee.slot > region.slot && !callee.hasStandIn) return true;
  }
  return false;
}

/**
 * Translated code has bailed at this block. If its region goes on doing so, the places are recorded for a while, and then
 * the region is replaced by one with slow paths there. Returns false if that emptied the TLBs.
 */
export function noteBail(block: Block): bool {
  const region = regionIn(bailedSlot);
  if (!bailTrouble || region.state != INSTALLED) return true;
  const tolerated = (hotThreshold + region.samples) * TOLERATED_BAILS;
  if (++region.bails <= tolerated) return true;
  if (noteTrouble(block.host, bailTrouble)) region.hasNewTrouble = true;
  const root = region.root;
  if (region.bails < tolerated + hotThreshold * 2 || !region.hasNewTrouble || root.awaitsEntry || !hasRoom()) return true;
  region.hasNewTrouble = false;
  root.address = bailedBase + (root.host & PAGE_OFFSET);
  unit.mode = root.mode;
  if (discover(root, region.samples < firstMilestone())) translateGraph(root, region.samples, region);
  return !load<u8>(LEAVE_BLOCK);
}
