// How processors wait for each other.
//
// A processor is present while it may run guest code, and away while it waits for anything. It answers the requests of
// the others between two slices, and whenever it comes back. So nobody waits for a processor that is away, and two
// processors cannot wait for each other. A host address is not valid across `goAway`.

import { PRESENCE, REQUESTS } from "../../../src/abi/mailbox";
import { endSlice } from "../../cpu/state/slice";
import { carryOutRequests, request, REQUEST_ANSWER } from "../../mmu/requests";
import { hasStalePages } from "../../mmu/users";
import { FOREVER, waitWhile } from "../host";
import { hurry, isParallel, ofVp, otherVps, takesTurns } from "../shared/processors";
import { hasTurn, passTurn, takeTurn, turnQueueLength } from "../shared/turns";

/** A processor that has a core answers within this many looks. One that takes longer may be waiting for ours. */
const SPINS: u32 = 4096;
const SPINS_PER_HURRY: u32 = 128;

/** Absences nest. The outermost lasts from the end of one run to the start of the next. */
let absences: u32 = 1;

function markAway(): void {
  atomic.add<u32>(PRESENCE, 1);
  if (atomic.load<u32>(REQUESTS)) atomic.notify(PRESENCE);
}

function markPresent(): void {
  atomic.add<u32>(PRESENCE, 1);
  answer();
}

function answer(): void {
  if (!atomic.load<u32>(REQUESTS)) return;
  const requests = atomic.xchg<u32>(REQUESTS, 0);
  atomic.add<u32>(PRESENCE, 2);
  atomic.notify(PRESENCE);
  carryOutRequests(requests);
}

/**
 * Waits while another processor has stopped the rest. Call it after each answer. That one may also have finished since the answer, and
 * left a request which it takes to be carried out.
 */
function waitIfStopped(): void {
  if (!isParallel) return;
  while (!turnQueueLength()) {
    if (!atomic.load<u32>(REQUESTS)) return;
    answer();
  }
  markAway();
  takeTurn();
  markPresent();
  passTurn();
}

/** Call it between two slices. */
@inline export function answerRequests(): void {
  if (!atomic.load<u32>(REQUESTS)) return;
  answer();
  waitIfStopped();
}

export function goAway(): void {
  if (!otherVps || absences++) return;
  markAway();
  if (hasTurn) passTurn();
}

/** It may empty the TLBs. */
export function comeBack(): void {
  if (!otherVps || --absences) return;
  if (takesTurns) takeTurn();
  markPresent();
  waitIfStopped();
  if (hasStalePages()) endSlice();
}

@inline function owesAnswer(vp: u32, presence: u32): bool {
  return (presence & 1) != 0 && atomic.load<u32>(ofVp(vp, REQUESTS)) != 0;
}

function waitForAnswer(vp: u32): void {
  const word = ofVp(vp, PRESENCE);
  for (let spin: u32 = 0; ; spin++) {
    const presence = atomic.load<u32>(word);
    if (!owesAnswer(vp, presence)) return;
    if (spin % SPINS_PER_HURRY == 0) hurry(vp);
    if (spin >= SPINS) waitWhile(word, presence, FOREVER);
  }
}

/** Returns once none of these other processors can run guest code before it has carried out what was requested of it. */
export function awaitAnswers(vps: u32): void {
  let owing: u32 = 0;
  for (; vps; vps &= vps - 1) if (owesAnswer(ctz(vps), atomic.load<u32>(ofVp(ctz(vps), PRESENCE)))) owing |= vps & -vps;
  if (!owing) return;
  goAway();
  for (; owing; owing &= owing - 1) waitForAnswer(ctz(owing));
  comeBack();
}

/** No other processor runs guest code from now until `resumeOthers` or `goAway`. It may empty the TLBs. */
export function stopOthers(): void {
  if (!isParallel || hasTurn) return;
  markAway();
  takeTurn();
  for (let vps = otherVps; vps; vps &= vps - 1) request(ctz(vps), REQUEST_ANSWER);
  for (let vps = otherVps; vps; vps &= vps - 1) waitForAnswer(ctz(vps));
  markPresent();
}

@inline export function resumeOthers(): void {
  if (isParallel && hasTurn) passTurn();
}
