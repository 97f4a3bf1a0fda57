// Recognises leaves: small functions that call nothing and do not loop. A call costs more than such a function's work, so
// each region that calls one takes in a copy of it.

import { CALLS, JUMPS, JUMPS_IF, RETURNS } from "../../cpu/decode/table";
import { blockAt, branchKind, isRare, Node, nodeCount, pageCount } from "./graph";
import { firstPosition, ordered } from "./order";

/** Whether an edge stays in the region, or is seldom taken. */
function isSettled(target: Node | null, offset: i64): bool {
  if (target) return true;
  const block = blockAt(offset);
  return !block || isRare(block);
}

function fitsInLeaf(node: Node): bool {
  const kind = branchKind(node.last);
  if (kind == CALLS || node.calls || node.loopEnd || node.secondPage) return false;
  if (kind == RETURNS) return true;
  if (kind != JUMPS && !isSettled(node.next, node.endOffset)) return false;
  if (kind != JUMPS && kind != JUMPS_IF) return true;
  return node.last.isImmediate(node.last.first) && isSettled(node.taken, node.last.immediate + node.endOffset);
}

/** The number of instructions in the graph that was last emitted if that is a leaf, and otherwise zero. */
export function leafLength(): u32 {
  let length: u32 = 0;
  for (let position = firstPosition; position < nodeCount; position++) {
    if (!fitsInLeaf(ordered(position))) return 0;
    length += ordered(position).length;
  }
  return pageCount == 1 ? length : 0;
}
