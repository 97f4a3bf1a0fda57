// Chooses the guest's registers that a loop keeps in locals.

import { RegisterSet } from "./code";
import { COLD_RATIO, Node } from "./graph";
import { loopOf, ordered } from "./order";

function reachInLoop(target: Node | null, head: Node): void {
  if (target && target != head && loopOf(target) == head) target.isReached = true;
}

function leadsBack(target: Node | null, head: Node): bool {
  return target == head || (target != null && loopOf(target) == head && target.isOnCycle);
}

/**
 * Chooses the registers that stay in locals from one round of a loop to the next. Only the loop's usual paths count, and
 * only those that have neither a call nor an inner loop. If it has others too, only the registers that change are worth it.
 */
export function chooseLoopRegisters(head: Node): RegisterSet {
  let isSimple = true;
  head.isReached = true;
  for (let position = head.position; position < head.loopEnd; position++) {
    const node = ordered(position);
    const isOwn = loopOf(node) == head;
    const isUsual = node.heat * COLD_RATIO >= head.heat;
    if (isUsual && (node.calls || !isOwn)) isSimple = false;
    if (!isOwn) continue;
    if (node.calls || !isUsual) node.isReached = false;
    if (!node.isReached) continue;
    reachInLoop(node.taken, head);
    reachInLoop(node.next, head);
  }
  let reads: RegisterSet = 0;
  let writes: RegisterSet = 0;
  for (let position = head.loopEnd; position > head.position; position--) {
    const node = ordered(position - 1);
    if (loopOf(node) != head || !node.isReached || !(leadsBack(node.taken, head) || leadsBack(node.next, head))) continue;
    node.isOnCycle = true;
    reads |= node.reads;
    writes |= node.writes;
  }
  return isSimple ? reads : reads & writes;
}
