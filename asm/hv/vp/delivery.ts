// Carries interrupts from an ICR or the I/O APIC to the local APICs that they name. The sender reads the other APICs'
// addresses from their arenas, and leaves the interrupt in their mailboxes.

import { APIC_BASE, APIC_DFR, APIC_ID, APIC_IRR, APIC_LDR, APIC_PAGE, APIC_PPR, APIC_SVR } from "../../../src/abi/hv-vp";
import { ATTENTION_INJECT, INJECTED, INJECTED_LEVELS, INJECTED_WORDS, STARTUP, STARTUP_INIT, STARTUP_SIPI } from "../../../src/abi/mailbox";
import { AWAITS_STARTUP, NMI_BLOCKED, NMI_PENDING } from "../../../src/abi/vp";
import { VECTOR_NMI } from "../../cpu/state/fault";
import { endSlice, raiseNmi } from "../../cpu/state/slice";
import { callGuestAttention, guestIndex, guestVps, inMailbox, inMailboxOf, readStateOf } from "../shared/guest";
import { BASE_ENABLED, BASE_X2APIC, FIRST_VECTOR, highestVector, requestInterrupt, SVR_ENABLED } from "./apic";

// The fields that the ICR and the I/O APIC's entries have in common.
const LOGICAL_DESTINATION: u32 = 1 << 11;
const ASSERTED: u32 = 1 << 14;
const LEVEL_TRIGGERED: u32 = 1 << 15;
const MODE_FIXED: u32 = 0;
const MODE_LOWEST_PRIORITY: u32 = 1;
const MODE_NMI: u32 = 4;
const MODE_INIT: u32 = 5;
const MODE_STARTUP: u32 = 6;

@inline function registerOf(vp: u32, register: u32): u32 {
  return readStateOf(vp, APIC_PAGE + register);
}

/** The low half, which has the flags. */
@inline function baseOf(vp: u32): u64 {
  return readStateOf(vp, APIC_BASE);
}

function isDestination(vp: u32, destination: u32, logical: bool): bool {
  if (destination == u32.MAX_VALUE) return true;
  const logicalId = registerOf(vp, APIC_LDR);
  if (baseOf(vp) & BASE_X2APIC) {
    if (!logical) return destination == registerOf(vp, APIC_ID);
    return destination >> 16 == logicalId >> 16 && (destination & logicalId & 0xffff) != 0;
  }
  if (destination == 0xff) return true;
  if (!logical) return destination == registerOf(vp, APIC_ID) >> 24;
  const flat = registerOf(vp, APIC_DFR) >> 28 == 0xf;
  if (flat) return (destination & (logicalId >> 24)) != 0;
  return destination >> 4 == logicalId >> 28 && (destination & (logicalId >> 24) & 0xf) != 0;
}

/** The set of processors that the destination of an ICR or an I/O APIC's entry names. All ones is a broadcast. */
export function destinationsOf(command: u32, destination: u32): u32 {
  let vps: u32 = 0;
  for (let left = guestVps(); left; left &= left - 1) {
    if (isDestination(ctz(left), destination, (command & LOGICAL_DESTINATION) != 0)) vps |= left & -left;
  }
  return vps;
}

function inject(vp: u32, bitmap: usize, vector: u32): void {
  atomic.or<u32>(bitmap + (vector >> 5) * 4, 1 << (vector & 31));
  callGuestAttention(vp, ATTENTION_INJECT);
}

/** Returns whether the processor's APIC accepts the interrupt. */
export function sendVector(vp: u32, vector: u32, levelTriggered: bool): bool {
  if (vp == guestIndex()) return requestInterrupt(vector, levelTriggered);
  if (!((guestVps() >> vp) & 1) || !(registerOf(vp, APIC_SVR) & SVR_ENABLED)) return false;
  // The receiver reports any illegal vector alike, and must not take this one for an NMI.
  inject(vp, levelTriggered ? inMailboxOf(vp, INJECTED_LEVELS) : inMailboxOf(vp, INJECTED), vector < FIRST_VECTOR ? 0 : vector);
  return vector >= FIRST_VECTOR;
}

function takeNmi(): void {
  if (!load<u8>(AWAITS_STARTUP)) raiseNmi();
}

/** An INIT undoes a start-up IPI that has not been taken yet, and of two start-up IPIs the first counts. */
function sendStartup(vp: u32, signal: u32): void {
  const word = inMailboxOf(vp, STARTUP);
  let before: u32;
  do {
    before = atomic.load<u32>(word);
    if (signal & before & STARTUP_SIPI) return;
  } while (atomic.cmpxchg<u32>(word, before, signal == <u32>STARTUP_INIT ? signal : before | signal) != before);
  if (vp == guestIndex()) endSlice();
  else callGuestAttention(vp, ATTENTION_INJECT);
}

function lowestPriorityOf(vps: u32): u32 {
  let chosen: u32 = 0;
  for (let lowest = u32.MAX_VALUE; vps; vps &= vps - 1) {
    const priority = registerOf(ctz(vps), APIC_PPR);
    if (priority >= lowest || !(registerOf(ctz(vps), APIC_SVR) & SVR_ENABLED)) continue;
    lowest = priority;
    chosen = vps & -vps;
  }
  return chosen;
}

/**
 * Takes the low half of an ICR or of an I/O APIC's entry, and returns whether an EOI will follow. There is no
 * system-management mode and no PIC, so an SMI and an ExtINT do nothing.
 */
export function deliver(command: u32, vps: u32, levelTriggered: bool): bool {
  const mode = (command >> 8) & 7;
  const vector = command & 0xff;
  let accepted = false;
  if (mode == MODE_LOWEST_PRIORITY) vps = lowestPriorityOf(vps);
  for (; vps; vps &= vps - 1) {
    const vp = ctz(vps);
    if (mode == MODE_FIXED || mode == MODE_LOWEST_PRIORITY) accepted = sendVector(vp, vector, levelTriggered) || accepted;
    else if (!(baseOf(vp) & BASE_ENABLED)) continue;
    else if (mode == MODE_NMI && vp == guestIndex()) takeNmi();
    else if (mode == MODE_NMI) inject(vp, inMailboxOf(vp, INJECTED), VECTOR_NMI);
    else if (mode == MODE_INIT && (command & (ASSERTED | LEVEL_TRIGGERED)) != LEVEL_TRIGGERED) sendStartup(vp, STARTUP_INIT);
    else if (mode == MODE_STARTUP) sendStartup(vp, STARTUP_SIPI | vector);
  }
  return accepted;
}

/** Takes the interrupts that other threads have left in this processor's mailbox. It looks for an NMI last, so none is overtaken. */
export function takeInjected(): void {
  const injected = inMailbox(INJECTED);
  for (let word: u32 = INJECTED_WORDS; word--;) {
    if (!atomic.load<u32>(injected + word * 4)) continue;
    for (let bits = atomic.xchg<u32>(injected + word * 4, 0); bits; bits &= bits - 1) {
      const number = word * 32 + ctz(bits);
      if (number == VECTOR_NMI) takeNmi();
      else requestInterrupt(number & 0xff, number > 0xff);
    }
  }
}

export function hasNmi(): bool {
  return load<u8>(NMI_PENDING) != 0 && !load<u8>(NMI_BLOCKED);
}

/** Whether anything has arrived that ends the idle state. */
export function isWoken(): bool {
  return highestVector(APIC_IRR) != 0 || hasNmi() || atomic.load<u32>(inMailbox(STARTUP)) != 0;
}
