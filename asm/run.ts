// The run loop. It works in slices of 40,000 instructions. Between two slices it lets the platform look at
// its clock and doorbells, and it takes interrupts.

import {
  AWAITS_STARTUP, BUDGET, COUNT_EXCEPTIONS, COUNT_EXIT_BUDGET, COUNT_EXIT_HANDLER, COUNT_EXIT_UNTRANSLATED,
  COUNT_INTERPRETED, COUNT_INTERRUPTS, COUNT_TRANSLATED, EXIT_ATTENTION, EXIT_HALTED, EXIT_RESET_VECTOR, FAULTED, HALTED, INTERRUPT_WAITING,
  LEAVE_BLOCK, NMI_BLOCKED, NMI_PENDING, RIP, SECOND_NMI_PENDING, SHADOW_RIP, TRAP_EXECUTE,
} from "../src/abi/vp";
import { Block, setHotThreshold } from "./code/blocks";
import { dropStalePages } from "./code/drop";
import { blockAtHost } from "./code/fetch";
import { createHub, enterTranslatedCode, RETURNED, STOPPED } from "./code/jit/hub";
import { considerBlock, noteBail, sampleEntry, setBatching } from "./code/jit/index";
import { cacheEntry } from "./code/jit/regions";
import { bailed, takeBail } from "./code/jit/runtime";
import { springTrap, trapCount } from "./code/traps";
import { interpretBlock } from "./cpu/interpret/block";
import { codeAddress, interpretOne } from "./cpu/interpret/execute";
import { faulted } from "./cpu/state/fault";
import { IF, systemFlags } from "./cpu/state/flags";
import { activeTlb, codeSize, mode, MODE_64, MODE_CAREFUL, MODE_FLAT, usesDescriptors } from "./cpu/state/mode";
import { count, CS, segmentLimit } from "./cpu/state/registers";
import { clearForfeited, endSlice, forfeited, stopProcessor, takePendingExit } from "./cpu/state/slice";
import { deliverDebugTraps } from "./cpu/system/deliver";
import { deliverFault, deliverInterrupt, deliverNmi } from "./cpu/system/index";
import { afterCarefulStep, beforeCarefulStep } from "./cpu/system/watch";
import { acknowledgeInterrupt, hasInterrupt, isResetVector, pollPlatform } from "./hv/platform";
import { withoutHurry } from "./hv/shared/processors";
import { HostAddress } from "./mmu/host";
import { EXECUTE, hostOf, lookUp, misses } from "./mmu/tlb";
import { currentAccessor, NOT_MEMORY, translate } from "./mmu/translate";
import { takeStartup } from "./startup";

/** More open calls than a slice can return from. */
const ANY_RETURNS: i32 = 1 << 30;

let sliceLength: i32 = 40_000;
/** The last slice ran out in translated code, so where it stopped is a sample of what is hot. */
let sampleDue: bool = false;

export function setSliceLength(instructions: i32): void {
  sliceLength = instructions;
}

function deliverIfFaulted(): void {
  if (!faulted()) return;
  count(COUNT_EXCEPTIONS);
  deliverFault();
}

/** Runs one instruction, without the caches. */
function runInstruction(): void {
  store<u8>(LEAVE_BLOCK, 0);
  const address = codeAddress();
  if (codeSize == 2 && !usesDescriptors() && isResetVector(address)) return stopProcessor(EXIT_RESET_VECTOR);
  const careful = (mode() & MODE_CAREFUL) != 0;
  if (careful) beforeCarefulStep(address);
  if (!faulted()) interpretOne(address);
  store<i32>(BUDGET, load<i32>(BUDGET) - 1);
  count(COUNT_INTERPRETED);
  if (faulted()) deliverIfFaulted();
  else if (careful) deliverDebugTraps(afterCarefulStep());
}

/** Every instruction that has a breakpoint comes here, and so does any other that no block can hold. */
function step(): void {
  if (!trapCount || !springTrap(TRAP_EXECUTE, codeAddress(), 1)) runInstruction();
}

/**
 * For a debugger: runs the instruction at RIP, even if it has a breakpoint, and takes no interrupt first. A halted processor wakes up
 * for it, unless it waits for a start-up IPI. Returns one of the `EXIT_*` reasons, or zero.
 */
export function runOne(): u32 {
  takeStartup();
  if (load<u8>(AWAITS_STARTUP)) return 0;
  dropStalePages();
  store<u8>(HALTED, 0);
  store<i32>(BUDGET, sliceLength);
  runInstruction();
  return takePendingExit();
}

function runTranslated(): void {
  const budget = load<i32>(BUDGET);
  const interpreted = load<i32>(COUNT_INTERPRETED);
  clearForfeited();
  enterTranslatedCode();
  const left = load<i32>(BUDGET);
  count(COUNT_TRANSLATED, max(withoutHurry(budget - left - forfeited) - (load<i32>(COUNT_INTERPRETED) - interpreted), 0));
  if (load<u16>(FAULTED)) count(COUNT_EXIT_HANDLER);
  else count(left > 0 ? COUNT_EXIT_UNTRANSLATED : COUNT_EXIT_BUDGET);
  sampleDue = left <= 0 && !load<u16>(FAULTED);
  deliverIfFaulted();
}

function translateCode(address: u64): HostAddress {
  const host = translate(address, EXECUTE, currentAccessor());
  dropStalePages();
  return host;
}

/** Returns the block at RIP. It returns null if RIP does not point to executable memory, or if the caches or TLBs were emptied. */
function blockAtRip(): Block | null {
  const address = codeAddress();
  let host = lookUp(activeTlb, address, 1, EXECUTE);
  if (!host) host = translateCode(address);
  if (host <= NOT_MEMORY) return null;
  const block = blockAtHost(host, mode());
  block.address = address;
  return load<u8>(LEAVE_BLOCK) ? null : block;
}

/** Counts a run of a block that has no translation, and may translate it. Returns false if that emptied the caches or the TLBs. */
@inline function warm(block: Block): bool {
  return ++block.heat < block.due || (considerBlock(block) && !load<u8>(LEAVE_BLOCK));
}

const PREFETCHED = memory.data(4, 4);

/** Code that is interpreted runs seldom, so its blocks are not in the host's caches. A store keeps the loads from being optimised away. */
@inline function prefetch(block: Block): void {
  store<u32>(PREFETCHED, load<u32>(changetype<usize>(block)) + load<u32>(changetype<usize>(block), 64));
}

/**
 * Interprets from a block until it reaches translated code, and returns how many of the guest's calls are open then. It
 * returns RETURNED instead if the guest returns from more than those, and STOPPED if the run loop is needed.
 */
function interpretFrom(block: Block, openCalls: i32): i32 {
  // A change of mode sets LEAVE_BLOCK, and so ends the loop.
  const current = mode();
  while (true) {
    prefetch(block.successor);
    prefetch(block.otherSuccessor);
    interpretBlock(block);
    if (load<u16>(FAULTED)) return STOPPED;
    openCalls += block.calls;
    if (openCalls < 0) return RETURNED;
    if (load<i32>(BUDGET) <= 0) return STOPPED;
    if (!(current & (MODE_64 | MODE_FLAT))) return STOPPED;

    // Trying the block's earlier successors first saves a miss in the host's caches.
    const address = load<u64>(RIP);
    const host = select<HostAddress>(NOT_MEMORY, hostOf(activeTlb, address), misses(activeTlb, address, 1, EXECUTE));
    let next = block.successor;
    if ((next.host ^ host) | (next.mode ^ current)) {
      next = block.otherSuccessor;
      if ((next.host ^ host) | (next.mode ^ current)) {
        next = changetype<Block>(blockAtRip());
        if (!changetype<usize>(next)) return STOPPED;
      }
      if (next != block.successor) block.turnTo(next);
    }
    block = next;
    block.address = address;
    if (block.entry) break;
    if (!block.length || !warm(block)) return STOPPED;
  }
  cacheEntry(block);
  return openCalls;
}

/** The hub calls this after a bail, and for code that its cache lacks, so that the translated functions on the host's stack can stay there. */
function interpretGap(openCalls: i32): i32 {
  const block = load<i32>(BUDGET) > 0 && mode() & (MODE_64 | MODE_FLAT) ? blockAtRip() : null;
  if (!block) return STOPPED;
  if (bailed) {
    if (!block.length || !noteBail(block)) return STOPPED;
    takeBail();
    return interpretFrom(block, openCalls);
  }
  if (!block.entry) return block.length && warm(block) ? interpretFrom(block, openCalls) : STOPPED;
  cacheEntry(block);
  return openCalls;
}

/** Turns the JIT on. Without `batched`, each region is compiled at once, and in full however many there are. */
export function enableJit(threshold: u32, batched: bool): void {
  setHotThreshold(threshold);
  setBatching(batched);
  createHub(interpretGap.index);
}

function runBlock(): void {
  const current = mode();
  if (current & MODE_CAREFUL || codeSize == 2) return step();
  store<u8>(LEAVE_BLOCK, 0);
  const block = blockAtRip();
  if (!block) return step();
  if (block.entry && !takeBail()) {
    if (sampleDue) sampleEntry(block);
    sampleDue = false;
    if (!load<u8>(LEAVE_BLOCK)) runTranslated();
    return;
  }
  takeBail();
  sampleDue = false;
  if (!warm(block)) return;
  if (!block.length) return step();
  if (!(current & (MODE_64 | MODE_FLAT)) && load<u64>(RIP) + block.bytes - 1 > <u64>segmentLimit(CS)) return step();
  interpretFrom(block, ANY_RETURNS);
  if (load<u8>(FAULTED)) deliverIfFaulted();
}

function takeEvents(): void {
  const nmi = load<u8>(NMI_PENDING) != 0 && !load<u8>(NMI_BLOCKED);
  const interrupt = hasInterrupt();
  store<u8>(INTERRUPT_WAITING, interrupt);
  if ((!nmi && !(interrupt && (systemFlags() & IF) != 0)) || load<u8>(AWAITS_STARTUP)) return;
  const shadowed = load<u64>(SHADOW_RIP) == load<u64>(RIP) && !load<u8>(HALTED);
  store<u64>(SHADOW_RIP, u64.MAX_VALUE);
  if (shadowed) {
    step();
    endSlice();
    return;
  }
  store<u8>(HALTED, 0);
  count(COUNT_INTERRUPTS);
  if (nmi) {
    store<u8>(NMI_PENDING, load<u8>(SECOND_NMI_PENDING));
    store<u8>(SECOND_NMI_PENDING, 0);
    deliverNmi();
  } else {
    deliverInterrupt(acknowledgeInterrupt());
  }
  store<u8>(INTERRUPT_WAITING, hasInterrupt());
  if (load<u8>(INTERRUPT_WAITING) && systemFlags() & IF) endSlice();
}

/** Runs the guest until one of the `EXIT_*` reasons. */
export function run(): u32 {
  while (true) {
    const reason = takePendingExit();
    if (reason) return reason;
    if (pollPlatform()) return EXIT_ATTENTION;
    takeStartup();
    store<i32>(BUDGET, sliceLength);
    takeEvents();
    // A device marks the pages that it wrote before it interrupts, so stale code is dropped after the interrupt is taken.
    dropStalePages();
    if (load<u8>(HALTED) && load<i32>(BUDGET) > 0) return EXIT_HALTED;
    while (load<i32>(BUDGET) > 0) runBlock();
  }
}
