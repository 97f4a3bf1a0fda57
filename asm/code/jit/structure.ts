// Emits a region's function: its nodes, and the blocks, loops and edges between them.

import { BUDGET } from "../../../src/abi/vp";
import { CALLS, ENDS_BLOCK, formAt, JUMPS, JUMPS_IF, NO_BRANCH, RETURNS } from "../../cpu/decode/table";
import { PAGE_OFFSET } from "../../mmu/host";
import { pushReturnAddress, translateCall, translateIndirectJump, translateLeafReturn, translateReturn } from "./branches";
import { unsigned } from "./bytes";
import {
  access, BASE, beginFixedStore, beginFunction, branch, branchIf, close, constant, DEPTH, get, hint, LABEL, labelArgument,
  loadFixed, op, open, openUnlikely, parameter, RegisterSet, set, tee, temporary, withConstant,
} from "./code";
import { pushCondition } from "./condition";
import { closeExits, openExits } from "./exits";
import { beginBlockFlags, clearPending, emitFlagStores, overwritesFirst, pending, restoreFlags, saveFlags, unseen } from "./flags";
import { branchKind, COLD_RATIO, likelyTarget, NO_LEAF, Node, nodeCount, pageOf } from "./graph";
import { emitRootChecks, leaveTo } from "./links";
import { chooseLoopRegisters } from "./loops";
import { guardPage } from "./memory";
import { discardFunction } from "./module";
import { endOf, enteredAt, firstPosition, loopOf, ordered } from "./order";
import { Region } from "./regions";
import { assumeCached, cached, emitLoads, loaded, storeRegisters, written } from "./registers";
import { beginBlockCalls, calledHandler, translateInstruction } from "./translators";
import { unit } from "./unit";
import * as w from "./wasm";
import { beginBlockPlans, beginPlans, passWindows } from "./windows";

/** Whether the node takes over the cached registers and the pending flags of its only predecessor. */
@inline function inherits(node: Node): bool {
  return node.predecessors == 1 && !node.isLabelled && !node.isEntry;
}

/** About how many instructions run in one pass from a node through the rest of its loop, without inner loops. */
export function costFrom(start: Node): u32 {
  const loop = loopOf(start);
  const end = loop ? loop.loopEnd : nodeCount;
  let total: u64 = 0;
  for (let position = start.position; position < end; position++) {
    const node = ordered(position);
    if (loopOf(node) == loop) total += <u64>node.length * min(node.heat, start.heat);
  }
  return max<u32>(<u32>(total / max<u64>(start.heat, 1)), 1);
}

function loopRegistersAt(node: Node): RegisterSet {
  const loop = loopOf(node);
  return loop ? loop.loopRegisters : 0;
}

function guardOtherPage(from: Node, target: Node): void {
  if (pageOf(target.offset) == pageOf(from.offset) || pageOf(target.offset) == pageOf(from.endOffset - 1)) return;
  // Nothing in a leaf can change the mapping of the page that called it.
  if (from.returnOffset != NO_LEAF && pageOf(target.offset) == pageOf(from.returnOffset - 1)) return;
  unit.offset = target.offset;
  unit.host = target.block.host;
  guardPage(pageOf(target.offset), target.block.host & ~PAGE_OFFSET);
}

function chargeBudget(head: Node): void {
  beginFixedStore();
  loadFixed(w.I32_LOAD, BUDGET);
  withConstant(w.SUB, costFrom(head));
  tee(temporary(4));
  access(w.I32_STORE, BUDGET);
  get(temporary(4));
  withConstant(w.LE_S, 0);
  openUnlikely();
  leaveTo(head.offset, true);
  close();
}

/** Emits all of an edge but its branch, and returns the label to branch to. It changes no state of the translator. */
function prepareEdge(from: Node, target: Node): u32 {
  guardOtherPage(from, target);
  if (inherits(target)) {
    target.cached = cached;
    saveFlags(target.flags);
    return target.blockLabel;
  }
  const backward = target.position <= from.position;
  if (backward) chargeBudget(target);
  if (!target.overwritesFlags) emitFlagStores();
  const entered = backward ? target : enteredAt(from, target);
  const wanted = backward ? target.loopRegisters : entered.isLabelled || entered != target ? 0 : loopRegistersAt(target);
  emitLoads(wanted & ~cached);
  if (backward) return target.loopLabel;
  entered.cached &= cached | wanted;
  if (entered != target) {
    constant(target.label);
    set(LABEL);
  }
  return entered.blockLabel;
}

function emitEdge(from: Node, target: Node | null, offset: i64, mayFallThrough: bool): void {
  if (!target) return leaveTo(offset);
  const label = prepareEdge(from, target);
  if (!mayFallThrough || target.position != from.position + 1) branch(label);
}

function isBareEdge(from: Node, target: Node): bool {
  if (pageOf(target.offset) != pageOf(from.offset) || target.position <= from.position) return false;
  if (inherits(target)) return true;
  const storesFlags = (pending.operation != 0 || pending.layer != 0) && !target.overwritesFlags;
  return !storesFlags && enteredAt(from, target) == target && !(loopRegistersAt(target) & ~cached);
}

function emitConditional(node: Node): void {
  const takenOffset = node.last.immediate + node.endOffset;
  // The edge that can fall through, or else the one that stays in the region, goes last.
  const negated = node.taken != null && (node.next == null || node.taken!.position == node.position + 1);
  const side = negated ? node.next : node.taken;
  const main = negated ? node.taken : node.next;
  storeRegisters();
  pushCondition((node.last.opcode & 15) ^ <u32>negated);
  if (unit.surveying) return;
  if (main && (!side || side.heat * COLD_RATIO < main.heat / COLD_RATIO)) hint(false);
  if (side && isBareEdge(node, side)) {
    branchIf(prepareEdge(node, side));
  } else {
    open(w.IF);
    emitEdge(node, side, negated ? <i64>node.endOffset : takenOffset, false);
    close();
  }
  emitEdge(node, main, negated ? takenOffset : <i64>node.endOffset, true);
}

/** Emits the node's last instruction, and returns whether an edge follows it. */
function translateLast(node: Node, kind: u32): bool {
  const i = node.last;
  if (kind == NO_BRANCH) {
    translateInstruction(i);
    return !(formAt(i.form).flags & ENDS_BLOCK);
  }
  if (kind == JUMPS) {
    if (!i.isImmediate(i.first)) translateIndirectJump(i, likelyTarget(node));
    return i.isImmediate(i.first);
  }
  if (kind == CALLS && node.taken) pushReturnAddress();
  else if (kind == CALLS) translateCall(i, likelyTarget(node));
  else if (node.returnOffset != NO_LEAF) translateLeafReturn(i, node.returnOffset);
  else translateReturn(i);
  return kind == CALLS || node.returnOffset != NO_LEAF;
}

function emitEnding(node: Node): void {
  const kind = branchKind(node.last);
  if (kind == JUMPS_IF) return emitConditional(node);
  if (!translateLast(node, kind) || unit.surveying) return;
  storeRegisters();
  if (kind == JUMPS || node.taken) emitEdge(node, node.taken, node.last.immediate + node.endOffset, true);
  else emitEdge(node, node.next, kind == RETURNS ? node.returnOffset : node.endOffset, true);
}

function emitInstructions(node: Node): void {
  unit.offset = unit.nextOffset = node.offset;
  beginBlockFlags(node.unseenFlags);
  beginBlockCalls();
  beginBlockPlans(node.windows);
  unit.host = node.block.host;
  if (node.secondPage) guardPage(pageOf(node.offset + 16), node.secondPage);
  let i = node.instructions;
  for (let number: u32 = 0; number < node.length; number++, i = i.next) {
    unit.number = number;
    unit.offset = unit.nextOffset;
    unit.host = node.block.host + (unit.offset - node.offset);
    unit.nextOffset += i.length;
    if (number + 1 < node.length) translateInstruction(i);
    else emitEnding(node);
  }
}

/** A node that is no entry and has no label comes after all of its predecessors. */
function passWindowsTo(target: Node | null): void {
  if (!target || target.isEntry || target.isLabelled) return;
  passWindows(target.windows, !target.hasWindows);
  target.hasWindows = true;
}

function survey(): void {
  unit.surveying = true;
  beginPlans();
  for (let position = firstPosition; position < nodeCount; position++) {
    const node = ordered(position);
    beginFunction();
    assumeCached(0);
    clearPending();
    emitInstructions(node);
    passWindowsTo(node.taken);
    passWindowsTo(node.next);
    node.unseenFlags = unseen;
    node.overwritesFlags = overwritesFirst;
    node.calls = calledHandler || (branchKind(node.last) == CALLS && !node.taken);
    node.reads = loaded;
    node.writes = written;
    node.cached = node.isLabelled || node.isEntry ? 0 : u64.MAX_VALUE;
  }
  unit.surveying = false;
  discardFunction();
}

/** Passes a label on to the node or inner loop, between two positions, that has it. Others fall through. */
function emitDispatch(start: u32, end: u32, rootLabel: u32 = 0): void {
  let firstLabel: u32 = 0;
  let labels: u32 = 0;
  for (let position = start; position < end; position++) {
    const node = ordered(position);
    if (node.isLabelled && !labels++) firstLabel = node.label;
  }
  if (!labels) return;
  get(LABEL);
  openUnlikely();
  const none = open(w.BLOCK);
  get(LABEL);
  withConstant(w.SUB, firstLabel);
  op(w.BR_TABLE);
  unsigned(labels);
  for (let position = start; position < end; position = endOf(ordered(position))) {
    const element = ordered(position);
    for (let inner = position; inner < endOf(element); inner++) {
      if (!ordered(inner).isLabelled) continue;
      labelArgument(element.position == firstPosition ? rootLabel : element.blockLabel);
      element.cached = 0;
    }
  }
  labelArgument(none);
  close();
  close();
}

function emitNode(node: Node, registers: RegisterSet): void {
  if (node.isLabelled && !node.loopEnd) clearLabel();
  assumeCached(registers);
  if (inherits(node)) restoreFlags(node.flags);
  else clearPending();
  emitInstructions(node);
}

function clearLabel(): void {
  constant(0);
  set(LABEL);
}

/** Opens a block for each node or loop between two positions that is branched to, innermost the first. */
function openBlocks(start: u32, end: u32, outer: Node | null): void {
  for (let position = end; position > start; position--) {
    const node = ordered(position - 1);
    if (node.outer == outer && node.isBranchedTo && node.position != firstPosition) node.blockLabel = open(w.BLOCK);
  }
}

function emitLoop(head: Node): void {
  head.loopRegisters = chooseLoopRegisters(head);
  emitLoads(head.loopRegisters & ~head.cached);
  head.loopLabel = open(w.LOOP);
  openBlocks(head.position + 1, head.loopEnd, head);
  emitDispatch(head.position + 1, head.loopEnd);
  if (head.isLabelled) clearLabel();
  emitNode(head, head.loopRegisters);
  emitSequence(head.position + 1, head.loopEnd);
  close();
}

function emitSequence(start: u32, end: u32): void {
  for (let position = start; position < end; position = endOf(ordered(position))) {
    const node = ordered(position);
    if (node.blockLabel) close();
    if (node.loopEnd) emitLoop(node);
    else emitNode(node, node.cached);
  }
}

/** Emits the function of the graph that has been discovered and ordered. */
export function emitRegion(region: Region): void {
  survey();
  beginPlans();
  beginFunction();
  parameter(LABEL);
  parameter(BASE);
  parameter(DEPTH);
  openExits();
  openBlocks(firstPosition, nodeCount, null);
  const root = ordered(firstPosition);
  const entered = open(w.BLOCK);
  emitDispatch(firstPosition, nodeCount, entered);
  emitRootChecks(region, root.block, costFrom(root));
  close();
  emitSequence(firstPosition, nodeCount);
  closeExits(region.slot);
}
