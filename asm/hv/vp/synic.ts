// The synthetic interrupt controller. Only this thread writes the guest's message and event pages: the
// VMM's messages and flags wait in the shared memory, so they cannot race with the guest's instructions.

import {
  BLOCKED_SINTS, COUNT_EVENTS, COUNT_MESSAGES, SINT_COUNT, SINTS, SYNIC_CONTROL, SYNIC_EVENT_PAGE, SYNIC_MESSAGE_PAGE,
} from "../../../src/abi/hv-vp";
import { EVENT_FLAGS, MESSAGE_FLAGS, MESSAGE_TYPE, SIGNALED_SINTS, SINT_SLOT_SIZE } from "../../../src/abi/mailbox";
import { OVERLAY_EVENTS, OVERLAY_MESSAGES } from "../../../src/abi/second-stage";
import { count } from "../../cpu/state/registers";
import { HostAddress } from "../../mmu/host";
import { enabledPage } from "../guest-page";
import { inMailbox } from "../shared/guest";
import { FIRST_VECTOR, requestInterrupt } from "./apic";

const SINT_MASKED: u32 = 1 << 16;
const SINT_AUTO_EOI: u32 = 1 << 17;
const SINT_POLLING: u32 = 1 << 18;
const MESSAGE_PENDING: u8 = 1;
const COUNT: u32 = SINT_COUNT;

function sintRegister(sint: u32): u32 {
  return load<u32>(SINTS + sint * 8);
}

export function resetSynic(): void {
  for (let sint: u32 = 0; sint < COUNT; sint++) store<u64>(SINTS + sint * 8, SINT_MASKED);
}

/** Returns false if the write must fault. */
export function writeSint(sint: u32, value: u64): bool {
  if (!(value & SINT_MASKED) && (value & 0xff) < FIRST_VECTOR) return false;
  store<u64>(SINTS + sint * 8, value);
  return true;
}

export function isAutoEoi(vector: u32): bool {
  for (let sint: u32 = 0; sint < COUNT; sint++) {
    if ((sintRegister(sint) & (SINT_AUTO_EOI | SINT_MASKED | 0xff)) == (SINT_AUTO_EOI | vector)) return true;
  }
  return false;
}

export function interruptSint(sint: u32): void {
  const register = sintRegister(sint);
  if (!(register & (SINT_MASKED | SINT_POLLING))) requestInterrupt(register & 0xff);
}

/** Where a SINT's part of the message or event page is, or zero while the guest has it disabled. */
function slotOf(pageRegister: usize, overlay: u32, sint: u32): HostAddress {
  const page = load<u64>(SYNIC_CONTROL) & 1 ? enabledPage(load<u64>(pageRegister), overlay) : 0;
  return page ? page + sint * SINT_SLOT_SIZE : 0;
}

/** The SINT's message slot, if it is free. If not, returns zero and asks the guest for an EOM. */
export function claimSlot(sint: u32): HostAddress {
  const slot = slotOf(SYNIC_MESSAGE_PAGE, OVERLAY_MESSAGES, sint);
  if (slot && !load<u32>(slot, MESSAGE_TYPE)) return slot;
  if (slot) {
    atomic.or<u8>(slot + MESSAGE_FLAGS, MESSAGE_PENDING);
    // Another processor may have freed the slot before it could see the flag.
    if (!atomic.load<u32>(slot, MESSAGE_TYPE)) return slot;
  }
  store<u32>(BLOCKED_SINTS, load<u32>(BLOCKED_SINTS) | (1 << sint));
  return 0;
}

/** Call when a claimed slot has been filled. */
export function announceMessage(sint: u32): void {
  count(COUNT_MESSAGES);
  interruptSint(sint);
}

function deliverFlags(sint: u32): void {
  const slot = slotOf(SYNIC_EVENT_PAGE, OVERLAY_EVENTS, sint);
  const source: usize = inMailbox(EVENT_FLAGS) + sint * SINT_SLOT_SIZE;
  let fresh: u64 = 0;
  for (let offset: usize = 0; offset < <usize>SINT_SLOT_SIZE; offset += 8) {
    if (!atomic.load<u64>(source + offset)) continue;
    const flags = atomic.xchg<u64>(source + offset, 0);
    if (slot) fresh |= flags & ~atomic.or<u64>(slot + offset, flags);
  }
  if (!fresh) return;
  count(COUNT_EVENTS);
  interruptSint(sint);
}

export function deliverEvents(): void {
  for (let sints = atomic.xchg<u32>(inMailbox(SIGNALED_SINTS), 0); sints; sints &= sints - 1) deliverFlags(ctz(sints));
}
