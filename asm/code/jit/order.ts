// Puts a region's nodes in an order that WebAssembly's structured control flow can express: each loop is
// contiguous, and every backward edge goes to the head of a loop around it (Bourdoncle's weak topological order).
// An edge into the middle of a loop sets a label and goes to the loop's head, which passes it on.

import { Node, nodeAt, nodeCount } from "./graph";

const MAX_NODES: u32 = 256;
const DONE: u32 = u32.MAX_VALUE;
const ORDER = memory.data(MAX_NODES * 4, 4);
const STACK = memory.data(MAX_NODES * 4, 4);

/** Nodes are placed from the end. Those that the root does not reach get no position. */
export let firstPosition: u32 = 0;
let stackDepth: u32 = 0;
let visits: u32 = 0;

@inline export function ordered(position: u32): Node {
  return load<Node>(ORDER + (position << 2));
}

/** The position after a node, or after the loop that it heads. */
@inline export function endOf(node: Node): u32 {
  return node.loopEnd ? node.loopEnd : node.position + 1;
}

/** The head of the innermost loop that it belongs to. */
@inline export function loopOf(node: Node): Node | null {
  return node.loopEnd ? node : node.outer;
}

@inline function contains(head: Node, node: Node): bool {
  return node.position >= head.position && node.position < head.loopEnd;
}

/** What a forward edge branches to: the target, or the outermost loop that it enters. */
export function enteredAt(from: Node, target: Node): Node {
  let entered = target;
  while (entered.outer && !contains(entered.outer!, from)) entered = entered.outer!;
  return entered;
}

/** The successor that is visited last comes first in the order, so the hotter successor is visited last. */
function successor(node: Node, turn: u32): Node | null {
  const takenIsHotter = node.taken != null && node.next != null && node.taken!.heat > node.next!.heat;
  return (turn == 1) == takenIsHotter ? node.taken : node.next;
}

function place(node: Node): void {
  node.position = --firstPosition;
  store<Node>(ORDER + (firstPosition << 2), node);
}

function placeLoop(head: Node): void {
  const end = firstPosition;
  for (let turn: u32 = 0; turn < 2; turn++) {
    const target = successor(head, turn);
    if (target && !target.visit) visit(target);
  }
  for (let position = firstPosition; position < end; position = endOf(ordered(position))) ordered(position).outer = head;
  head.loopEnd = end;
}

/** Returns the earliest visit that the node can get back to. */
function visit(node: Node): u32 {
  store<Node>(STACK + (stackDepth++ << 2), node);
  node.visit = ++visits;
  let earliest = DONE;
  for (let turn: u32 = 0; turn < 2; turn++) {
    const target = successor(node, turn);
    if (target) earliest = min(earliest, target.visit ? target.visit : visit(target));
  }
  if (earliest < node.visit) return earliest;
  const loops = earliest == node.visit;
  while (load<Node>(STACK + (--stackDepth << 2)) != node) load<Node>(STACK + (stackDepth << 2)).visit = 0;
  node.visit = DONE;
  if (loops) placeLoop(node);
  place(node);
  return DONE;
}

function markEdge(from: Node, target: Node | null): void {
  if (!target || target.position <= from.position) return;
  const entered = enteredAt(from, target);
  entered.isBranchedTo = true;
  if (entered != target) target.isLabelled = true;
}

export function orderNodes(): void {
  firstPosition = nodeCount;
  stackDepth = visits = 0;
  visit(nodeAt(0));
  for (let position = firstPosition; position < nodeCount; position++) {
    const node = ordered(position);
    markEdge(node, node.taken);
    markEdge(node, node.next);
    // A slice may end at the head of a loop.
    if (node.loopEnd) node.isEntry = true;
  }
  let labels: u32 = 0;
  for (let position = firstPosition + 1; position < nodeCount; position++) {
    const node = ordered(position);
    if (!node.isEntry && !node.isLabelled) continue;
    node.isLabelled = node.isBranchedTo = true;
    node.label = ++labels;
    for (let inner = node; inner.outer; inner = inner.outer!) inner.outer!.isBranchedTo = true;
  }
}
