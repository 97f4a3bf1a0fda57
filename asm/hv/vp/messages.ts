// Moves waiting messages into the SynIC's slots: first those of the synthetic timers, then those that the VMM has queued.

import { DOORBELL_MESSAGE_ROOM } from "../../../src/abi/hv-shared";
import { BLOCKED_SINTS, SINT_COUNT } from "../../../src/abi/hv-vp";
import {
  ATTENTION_CHILDREN, ATTENTION_MESSAGE, MESSAGE_QUEUE_DEPTH, MESSAGE_QUEUE_SIZE, MESSAGE_QUEUES, MESSAGE_SIZE, MESSAGE_TYPE, SINT_SLOT_SIZE,
} from "../../../src/abi/mailbox";
import { RING_DATA, RING_READ } from "../../../src/abi/ring";
import { consumeEntry, ringLength } from "../ring";
import { child, inMailbox, isNested } from "../shared/guest";
import { callAttention, otherVps, vpIndex } from "../shared/processors";
import { announceMessage, claimSlot } from "./synic";
import { deliverTimerMessages } from "./synthetic-timers";

function deliverQueued(sint: u32): void {
  const queue: usize = inMailbox(MESSAGE_QUEUES) + sint * MESSAGE_QUEUE_SIZE;
  // If another message waits, the loop's next pass finds the slot taken, and sets the slot's pending flag.
  while (ringLength(queue)) {
    const slot = claimSlot(sint);
    if (!slot) return;
    const index = load<u32>(queue, RING_READ) & (MESSAGE_QUEUE_DEPTH - 1);
    const message = queue + RING_DATA + index * SINT_SLOT_SIZE;
    // The type marks the slot as full, and another processor may be watching it.
    memory.copy(slot + MESSAGE_SIZE, message + MESSAGE_SIZE, SINT_SLOT_SIZE - MESSAGE_SIZE);
    store<u32>(slot, load<u32>(message, MESSAGE_TYPE), MESSAGE_TYPE);
    consumeEntry(queue, MESSAGE_QUEUE_DEPTH, DOORBELL_MESSAGE_ROOM);
    announceMessage(sint);
  }
}

export function deliverMessages(): void {
  // A parent hears of its children on SINT 0.
  if (load<u32>(BLOCKED_SINTS) & 1 && isNested() && !child) callAttention(vpIndex, ATTENTION_CHILDREN);
  store<u32>(BLOCKED_SINTS, 0);
  deliverTimerMessages();
  for (let sint: u32 = 0; sint < <u32>SINT_COUNT; sint++) deliverQueued(sint);
}

/** Call when a slot may have become free. */
export function retryMessages(): void {
  if (load<u32>(BLOCKED_SINTS)) deliverMessages();
}

/** A guest that has crashed empties every processor's slots from the one processor that still runs, and writes each EOM there. */
export function endMessage(): void {
  retryMessages();
  for (let vps = child ? 0 : otherVps; vps; vps &= vps - 1) callAttention(ctz(vps), ATTENTION_MESSAGE);
}
