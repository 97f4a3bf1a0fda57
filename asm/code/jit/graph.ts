// Finds the blocks of a region: those that the interpreter has run and that direct branches reach from its root.
// A call is not followed, but the block that it returns to is. The exception is a call of a leaf, whose blocks are copied in.

import { decode } from "../../cpu/decode/decoder";
import { Instruction, INSTRUCTION_SIZE, MAX_LENGTH } from "../../cpu/decode/instruction";
import { CALLS, ENDS_BLOCK, formAt, JUMPS, JUMPS_IF, NO_BRANCH, RETURNS } from "../../cpu/decode/table";
import { HostAddress, PAGE_OFFSET, PAGE_SIZE } from "../../mmu/host";
import { EXECUTE, lookUp } from "../../mmu/tlb";
import { Block, findBlock } from "../blocks";
import { watchCodePage } from "../drop";
import { markCode } from "../pages";
import { isPlanted } from "../traps";
import { RegisterSet } from "./code";
import { PENDING_SIZE } from "./flags";
import { NODES } from "./layout";
import { canAddress } from "./memory";
import { allocate, regionStartingAt } from "./regions";
import { unit } from "./unit";

const MAX_NODES: u32 = 200;
const MAX_INSTRUCTIONS: u32 = 1000;
/** The engine's optimiser takes longer for each byte of a larger function, and starts on it after fewer calls. */
const MAX_SPARING_INSTRUCTIONS: u32 = 300;
/** The most instructions of a leaf that is copied in. */
const MAX_LEAF: u32 = 60;
const MAX_SPARING_LEAF: u32 = 24;
/** A block that runs this many times less often than the root costs less to interpret than to compile. */
const RARE_RATIO: u32 = 64;
/** A node that runs this many times less often than its loop's head is cold. */
export const COLD_RATIO: u32 = 8;
export const MAX_PAGES: u32 = 8;
/** A Node, with its flags and its windows after it. */
const NODE_SIZE: u32 = 224;
/** In place of a return offset, for a node that is no part of a leaf. */
export const NO_LEAF: i32 = i32.MIN_VALUE;

/** A run of instructions. It is a decoded block, cut short where another node starts. */
@unmanaged
export class Node {
  offset!: i32;
  endOffset!: i32;
  /** In a copy of a leaf, the offset that its call returns to. Otherwise NO_LEAF. */
  returnOffset!: i32;
  block!: Block;
  instructions!: Instruction;
  length!: u32;
  last!: Instruction;
  /** The second host page of an instruction that crosses into it, or zero. */
  secondPage!: HostAddress;
  /** How often it has run. */
  heat!: u32;
  /** Where a branch or the call of a leaf goes, and what follows. Null if that is outside the region. */
  taken!: Node | null;
  next!: Node | null;
  predecessors!: u32;
  /** The hub can enter here. */
  isEntry!: bool;

  // Set by order.ts.
  visit!: u32;
  position!: u32;
  /** For the head of a loop, the position after its last node. Otherwise zero. */
  loopEnd!: u32;
  /** The head of the innermost loop around it, not counting its own. */
  outer!: Node | null;
  /** It is reached by its label, from the hub or from outside its loop. */
  isLabelled!: bool;
  label!: u32;
  /** A forward branch goes to it, or to the loop that it heads. */
  isBranchedTo!: bool;

  // Set by the survey.
  unseenFlags!: u64;
  overwritesFlags!: bool;
  calls!: bool;
  hasWindows!: bool;
  reads!: RegisterSet;
  writes!: RegisterSet;

  // Set while the region is emitted.
  /** The registers that stay in locals throughout the loop that it heads. */
  loopRegisters!: RegisterSet;
  /** The registers that every edge so far has left in locals. */
  cached!: RegisterSet;
  /** Its loop's head reaches it, and it gets back there, without a call and without an inner loop. */
  isReached!: bool;
  isOnCycle!: bool;
  blockLabel!: u32;
  loopLabel!: u32;

  /** Room for the pending flags of its only predecessor. */
  @inline get flags(): usize {
    return changetype<usize>(this) + offsetof<Node>();
  }

  /** Room for the windows that are open at its start. */
  @inline get windows(): usize {
    return this.flags + PENDING_SIZE;
  }
}

export let nodeCount: u32 = 0;
let instructionCount: u32 = 0;
let base: u64 = 0;
let sparing: bool = false;
/** The host pages that the region's code lies in. */
export const PAGES = memory.data(MAX_PAGES * 4, 4);
export let pageCount: u32 = 0;

@inline export function nodeAt(index: u32): Node {
  return changetype<Node>(NODES + index * NODE_SIZE);
}

@inline export function pageOf(offset: i32): i32 {
  return offset & ~(<i32>PAGE_OFFSET);
}

/** The kind of branch that translated code makes of the instruction. */
export function branchKind(i: Instruction): u32 {
  return i.operandSize == unit.pointerSize && canAddress(i) ? formAt(i.form).branch : NO_BRANCH;
}

function findNode(offset: i32, returnOffset: i32 = NO_LEAF): Node | null {
  for (let index: u32 = 0; index < nodeCount; index++) {
    if (nodeAt(index).offset == offset && nodeAt(index).returnOffset == returnOffset) return nodeAt(index);
  }
  return null;
}

/** Looks only in the TLB and never walks the page tables, so that translating has no effect that the guest could see. */
function hostAt(offset: i64): HostAddress {
  const address = base + offset;
  if (abs(offset) >= 0x1000_0000 || (unit.pointerSize == 4 && address >> 32 != 0)) return 0;
  return lookUp(unit.tlb, address, 1, EXECUTE);
}

function usePage(host: HostAddress): bool {
  const page = host & ~PAGE_OFFSET;
  for (let index: u32 = 0; index < pageCount; index++) if (load<u32>(PAGES + (index << 2)) == page) return true;
  if (pageCount == MAX_PAGES) return false;
  store<u32>(PAGES + (pageCount++ << 2), page);
  return true;
}

const JOINED = memory.data(64);

/** The interpreter keeps no record of an instruction that crosses a page, so the region gets its own. */
function decodeAcrossPages(node: Node): bool {
  const inFirst = PAGE_SIZE - (node.offset & PAGE_OFFSET);
  const second = hostAt(node.offset + <i32>inFirst);
  if (!second || !usePage(second)) return false;
  const page = watchCodePage(second);
  memory.copy(JOINED, node.block.host, inFirst);
  memory.copy(JOINED + inFirst, second, MAX_LENGTH);
  node.instructions = changetype<Instruction>(allocate(INSTRUCTION_SIZE));
  decode(node.instructions, JOINED, MAX_LENGTH, unit.pointerSize);
  markCode(page, second, node.instructions.length - inFirst);
  node.length = 1;
  node.secondPage = second;
  return true;
}

export function blockAt(offset: i64): Block | null {
  const host = hostAt(offset);
  return host ? findBlock(host, unit.mode) : null;
}

function hasRoomFor(nodes: u32, host: HostAddress): bool {
  return nodeCount + nodes <= MAX_NODES && instructionCount <= (sparing ? MAX_SPARING_INSTRUCTIONS : MAX_INSTRUCTIONS) && usePage(host);
}

function addNode(offset: i64, block: Block): Node | null {
  const node = nodeAt(nodeCount);
  memory.fill(changetype<usize>(node), 0, NODE_SIZE);
  node.offset = <i32>offset;
  node.returnOffset = NO_LEAF;
  node.block = block;
  node.instructions = block.instructions;
  node.length = block.length;
  node.heat = block.heat;
  if (!block.length && (isPlanted(block.host) || !decodeAcrossPages(node))) return null;
  nodeCount++;
  instructionCount += node.length;
  return node;
}

@inline export function isRare(block: Block): bool {
  return block.heat * RARE_RATIO < nodeAt(0).heat;
}

/** Copies in the blocks of the function at an offset, if that is a small enough leaf. */
function addLeaf(call: Node, offset: i64, returnOffset: i32): bool {
  const callee = blockAt(offset);
  const leaf = regionStartingAt(callee);
  if (!leaf || !leaf.leafLength || leaf.leafLength > (sparing ? MAX_SPARING_LEAF : MAX_LEAF)) return false;
  if (findNode(<i32>offset, returnOffset)) return true;
  if (!hasRoomFor(leaf.blockCount, callee!.host)) return false;
  for (let index: u32 = 0; index < leaf.blockCount; index++) {
    const block = leaf.blockAt(index);
    const node = addNode(offset + <i32>(block.host - callee!.host), block)!;
    node.returnOffset = returnOffset;
    node.heat = <u32>((<u64>min(block.heat, callee!.heat) * call.heat) / max(callee!.heat, 1));
  }
  return true;
}

/** With `isEntry`, translated code has to be able to come back here from outside. */
function reach(offset: i64, isEntry: bool): void {
  let node = findNode(<i32>offset);
  if (!node) {
    const block = blockAt(offset);
    if (!block || (sparing && (block.entry != 0 || block.awaitsEntry || isRare(block))) || !hasRoomFor(1, block.host)) return;
    node = addNode(offset, block);
  }
  if (node && isEntry) node.isEntry = true;
}

@inline function hasTarget(kind: u32, i: Instruction): bool {
  return (kind == JUMPS || kind == JUMPS_IF) && i.isImmediate(i.first);
}

@inline function isDirectCall(kind: u32, i: Instruction): bool {
  return kind == CALLS && i.isImmediate(i.first);
}

@inline function goesOn(kind: u32, i: Instruction): bool {
  return kind == NO_BRANCH ? !(formAt(i.form).flags & ENDS_BLOCK) : kind == JUMPS_IF || kind == CALLS;
}

function explore(node: Node): void {
  let i = node.instructions;
  let offset = node.offset + <i32>i.length;
  for (let left = node.length - 1; left; left--) {
    // A handler may leave the region. If it has, the interpreter has started a block after it.
    if (!formAt(i.form).translator) reach(offset, true);
    i = i.next;
    offset += i.length;
  }
  const kind = branchKind(i);
  if (hasTarget(kind, i)) reach(<i64>offset + i.immediate, false);
  const callsLeaf = isDirectCall(kind, i) && addLeaf(node, <i64>offset + i.immediate, offset);
  if (goesOn(kind, i)) reach(offset, kind == CALLS && !callsLeaf);
}

function connect(offset: i64, returnOffset: i32): Node | null {
  const target = offset == <i64>(<i32>offset) ? findNode(<i32>offset, returnOffset) : null;
  if (target) target.predecessors++;
  return target;
}

/** A copy has only one caller, even if two nodes end with the same call. So it cannot be the head of a loop, or an entry. */
function connectLeaf(offset: i64, returnOffset: i32): Node | null {
  const leaf = connect(offset, returnOffset);
  return leaf && leaf.predecessors == 1 ? leaf : null;
}

function link(node: Node): void {
  const returnOffset = node.returnOffset;
  let i = node.instructions;
  let offset = node.offset + <i32>i.length;
  let length: u32 = 1;
  for (; length < node.length && !findNode(offset, returnOffset); length++) {
    i = i.next;
    offset += i.length;
  }
  // The interpreter ran the rest as part of this node's block.
  if (length < node.length) findNode(offset, returnOffset)!.heat += returnOffset == NO_LEAF ? node.block.heat : node.heat;
  node.length = length;
  node.last = i;
  node.endOffset = offset;
  const kind = branchKind(i);
  if (hasTarget(kind, i)) node.taken = connect(<i64>offset + i.immediate, returnOffset);
  if (isDirectCall(kind, i)) node.taken = connectLeaf(<i64>offset + i.immediate, offset);
  if (kind == RETURNS && returnOffset != NO_LEAF) node.next = connect(returnOffset, NO_LEAF);
  else if (goesOn(kind, i) && !(kind == CALLS && node.taken)) node.next = connect(offset, returnOffset);
}

/** Where the node's last instruction calls out of the region or jumps indirectly, if that is nearly always the same place. */
export function likelyTarget(node: Node): Block | null {
  const i = node.last;
  const kind = branchKind(i);
  if (isDirectCall(kind, i)) return node.taken ? null : blockAt(i.immediate + node.endOffset);
  if ((kind != CALLS && kind != JUMPS) || i.isImmediate(i.first)) return null;
  const target = node.block.successor;
  return target.host && target.mode == unit.mode && <u32>node.block.turns <= 2 + node.block.heat / 4 ? target : null;
}

/**
 * Builds the graph, whose first node is the root. With `sparingly` it stays small, and leaves out rare blocks and
 * those that other regions can be entered for. False if not even the root can be translated.
 */
export function discover(root: Block, sparingly: bool): bool {
  const address = root.address;
  base = address & ~(<u64>PAGE_OFFSET);
  sparing = sparingly;
  nodeCount = instructionCount = pageCount = 0;
  if (hostAt(address - base) != root.host || !usePage(root.host) || !addNode(<i64>(address - base), root)) return false;
  nodeAt(0).isEntry = true;
  for (let index: u32 = 0; index < nodeCount; index++) if (nodeAt(index).returnOffset == NO_LEAF) explore(nodeAt(index));
  for (let index: u32 = 0; index < nodeCount; index++) link(nodeAt(index));
  return true;
}
