// What src/hv/nested asks of the processor: to become a child's for a while, and to act as that or as the parent.

import {
  APIC_BASE, APIC_INITIAL_COUNT, CHILD_DEADLINE, NEXT_DEADLINE, PENDING_EVENT, PENDING_INTERRUPTION,
} from "../../../src/abi/hv-vp";
import { MESSAGE_SIZE, MESSAGE_TYPE, SINT_SLOT_SIZE } from "../../../src/abi/mailbox";
import { NESTED_AREA } from "../../../src/abi/memory";
import {
  AREA_LOCK, CHILD_FLAGS, CREATED_WITH_APIC, INSTRUCTION_BYTES, INSTRUCTION_FETCHED, INSTRUCTION_LENGTH, INSTRUCTION_OPCODE,
  INSTRUCTION_REPEATS, VP_CPUID_RESULT, VP_MAILBOX, VP_PARTITION,
} from "../../../src/abi/nested";
import { STAGE_MAPPED, STAGE_READABLE } from "../../../src/abi/second-stage";
import { AWAITS_STARTUP, CR2, EXIT_DISPATCH, NMI_BLOCKED, RIP } from "../../../src/abi/vp";
import { suspendTraps } from "../../code/traps";
import { decode } from "../../cpu/decode/decoder";
import { Instruction, INSTRUCTION_SIZE, PREFIX_REP, PREFIX_REPNE } from "../../cpu/decode/instruction";
import { codeAddress } from "../../cpu/interpret/execute";
import { VECTOR_PF } from "../../cpu/state/fault";
import { codeSize } from "../../cpu/state/mode";
import { isCanonical } from "../../cpu/state/registers";
import { stopProcessor } from "../../cpu/state/slice";
import { cpuidOf } from "../../cpu/system/cpuid";
import { deliverEvent } from "../../cpu/system/deliver";
import { resetProcessor } from "../../cpu/system/index";
import { PAGE_OFFSET, PAGE_SIZE } from "../../mmu/host";
import { hostAddress } from "../../mmu/physical";
import { lookUpStage, stageEntry, useSecondStage } from "../../mmu/second-stage";
import { EXECUTE, flushTlb, READ } from "../../mmu/tlb";
import { currentAccessor, NOT_MEMORY, translate } from "../../mmu/translate";
import { ERROR_PRESENT, ERROR_RESERVED, ERROR_SECOND_STAGE, leaveEntriesAlone, walk, walkedAddress, walkedError } from "../../mmu/walk";
import { becomeGuest, child, childVp } from "../shared/guest";
import { lock, tryLock, unlock } from "../shared/mutex";
import { otherVps } from "../shared/processors";
import { apicRegister, BASE_ENABLED, updatePriorities } from "../vp/apic";
import { resetApic } from "../vp/apic-registers";
import { countDownFrom } from "../vp/apic-timer";
import { borrowArena, returnArena } from "../vp/context";
import { arm } from "../vp/deadlines";
import { deliver, destinationsOf } from "../vp/delivery";
import { comeBack, goAway } from "../vp/presence";
import { announceMessage, claimSlot, resetSynic } from "../vp/synic";
import { EVENT_EXCEPTION, EVENT_INTERRUPT, EVENT_NMI } from "./intercepts";
import { limitChildRun } from "./poll";

export { syncClock } from "../shared/clock";
export { callChildAttention } from "../shared/guest";
export { callAttention } from "../shared/processors";
export { currentCount } from "../vp/apic-timer";
export { interruptSint } from "../vp/synic";
export { interceptHypercall, interceptMemory } from "./intercepts";

// The results of TranslateVirtualAddress, negated so that they differ from any address.
const NOT_PRESENT: i64 = -1;
const PRIVILEGE_VIOLATION: i64 = -2;
const INVALID_FLAGS: i64 = -3;
const TABLE_UNMAPPED: i64 = -4;
const TABLE_UNREADABLE: i64 = -5;
const TABLE_UNWRITABLE: i64 = -6;

const MAX_FETCHED: u32 = 16;
const DECODED = memory.data(INSTRUCTION_SIZE, 8);
const OUTGOING = memory.data(SINT_SLOT_SIZE, 8);

/** Whether the TLBs are the child's. */
let usesMemory: bool = false;

export function lockChildren(): void {
  const mutex = load<u32>(NESTED_AREA) + AREA_LOCK;
  if (!otherVps || tryLock(mutex)) return;
  // The holder may be waiting for this processor's answer.
  goAway();
  lock(mutex);
  comeBack();
}

export function unlockChildren(): void {
  if (otherVps) unlock(load<u32>(NESTED_AREA) + AREA_LOCK);
}

/** Makes `run` return after the parent's hypercall, so that a child can take its place. */
export function stopForDispatch(): void {
  stopProcessor(EXIT_DISPATCH);
}

/** Loads a child's processor, so that the parent can act on it. Without `withMemory`, nothing may use a linear address. */
export function visitChild(vp: usize, withMemory: bool): void {
  becomeGuest(load<u32>(vp, VP_PARTITION), vp, false);
  borrowArena(vp, vp + VP_MAILBOX);
  useSecondStage(child);
  usesMemory = withMemory;
  if (!withMemory) return;
  suspendTraps(true);
  flushTlb();
}

export function leaveChild(): void {
  returnArena(childVp, childVp + VP_MAILBOX);
  becomeGuest(0, 0, false);
  useSecondStage(0);
  if (!usesMemory) return;
  suspendTraps(false);
  flushTlb();
}

/** The parent's exception comes first. It may be the result of the delivery that is pending, and then takes its place. */
function deliverPending(): void {
  const event = load<u64>(PENDING_EVENT);
  const interruption = load<u64>(PENDING_INTERRUPTION);
  if (!((event | interruption) & 1) || load<u8>(AWAITS_STARTUP)) return;
  store<u64>(PENDING_EVENT, 0);
  store<u64>(PENDING_INTERRUPTION, 0);
  const pending = event & 1 ? event : interruption;
  const vector = <u32>(pending >> 16) & 0xff;
  const errorCode = pending & (event & 1 ? 0x100 : 0x10) ? <i32>(pending >> 32) & i32.MAX_VALUE : -1;
  const type = event & 1 ? EVENT_EXCEPTION : <u32>(interruption >> 1) & 7;
  if (event & 1 && vector == VECTOR_PF) store<u64>(CR2, load<u64>(PENDING_EVENT + 8));
  if (type == EVENT_NMI) store<u8>(NMI_BLOCKED, 1);
  // The types after that of an exception come from an instruction, which the handler returns behind.
  if (type > EVENT_EXCEPTION) store<u64>(RIP, load<u64>(RIP) + ((interruption >> 5) & 15));
  deliverEvent(type > EVENT_EXCEPTION ? EVENT_INTERRUPT : type, vector, errorCode);
}

/** After this, `run` runs the child's processor until the parent is needed, and at most until the machine's time is `end`. */
export function enterChild(vp: usize, end: u64): void {
  limitChildRun(min(end, load<u64>(NEXT_DEADLINE)));
  visitChild(vp, true);
  becomeGuest(child, vp, true);
  // A restore sets only the APIC's registers, and not what follows from them.
  updatePriorities();
  deliverPending();
}

/** For a record that is all zeros. */
export function resetChildVp(): void {
  resetProcessor();
  resetApic();
  resetSynic();
  if (!(load<u32>(child, CHILD_FLAGS) & CREATED_WITH_APIC)) store<u64>(APIC_BASE, load<u64>(APIC_BASE) & ~BASE_ENABLED);
}

/** The parent has written the APIC's registers, and gives the timer's current count. */
export function apicChanged(count: u32): void {
  countDownFrom(min(count, apicRegister(APIC_INITIAL_COUNT)));
  updatePriorities();
}

/** Fills the `INSTRUCTION_*` fields of the record, for the instruction at RIP. */
export function describeInstruction(): void {
  const bytes = childVp + INSTRUCTION_BYTES;
  let fetched: u32 = 0;
  memory.fill(bytes, 0, MAX_FETCHED);
  while (fetched < MAX_FETCHED) {
    const address = codeSize == 8 ? codeAddress() + fetched : <u64>(<u32>codeAddress() + fetched);
    const host = translate(address, EXECUTE, currentAccessor());
    if (host <= NOT_MEMORY) break;
    const length = min<u32>(MAX_FETCHED - fetched, PAGE_SIZE - (<u32>address & PAGE_OFFSET));
    memory.copy(bytes + fetched, host, length);
    fetched += length;
  }
  const i = changetype<Instruction>(DECODED);
  store<u32>(childVp, fetched, INSTRUCTION_FETCHED);
  store<u32>(childVp, fetched && decode(i, bytes, fetched, codeSize) ? min<u32>(i.length, 15) : 0, INSTRUCTION_LENGTH);
  store<u32>(childVp, i.opcode, INSTRUCTION_OPCODE);
  store<u32>(childVp, i.prefixes & (PREFIX_REP | PREFIX_REPNE), INSTRUCTION_REPEATS);
}

/** Leaves the result in the record. */
export function childCpuid(leaf: u32, subleaf: u32, withOwnRules: bool): void {
  v128.store(childVp + VP_CPUID_RESULT, cpuidOf(leaf, subleaf, withOwnRules));
}

const OWN_CPUID = memory.data(16, 16);

/** `register` counts EAX, EBX, ECX and EDX. */
export function ownCpuid(leaf: u32, subleaf: u32, register: u32): u32 {
  v128.store(OWN_CPUID, cpuidOf(leaf, subleaf, false));
  return load<u32>(OWN_CPUID + ((register & 3) << 2));
}

/** `access` is an `ACCESS_*`, and `who` one of the walk's `AS_*` values, or negative for the processor's present privilege. */
export function translateForParent(address: u64, access: u32, who: i32, setsBits: bool): i64 {
  if (!isCanonical(address)) return NOT_PRESENT;
  leaveEntriesAlone(!setsBits);
  const found = walk(address, READ + (access << 3), who < 0 ? currentAccessor() : who);
  leaveEntriesAlone(false);
  if (found) return walkedAddress;
  if (!(walkedError & ERROR_SECOND_STAGE)) {
    return !(walkedError & ERROR_PRESENT) ? NOT_PRESENT : walkedError & ERROR_RESERVED ? INVALID_FLAGS : PRIVILEGE_VIOLATION;
  }
  lookUpStage(walkedAddress);
  return stageEntry & STAGE_READABLE ? TABLE_UNWRITABLE : stageEntry & STAGE_MAPPED ? TABLE_UNREADABLE : TABLE_UNMAPPED;
}

/** Where the running guest can read a guest-physical address, or zero. */
export function readableAddress(gpa: u64): usize {
  return hostAddress(gpa);
}

/** Sends an interrupt to a child's processors, as an I/O APIC does. `command` is laid out as the low half of an ICR. */
export function interruptChild(partition: usize, command: u32, destination: u32, levelTriggered: bool): void {
  becomeGuest(partition, 0, false);
  deliver(command, destinationsOf(command, destination), levelTriggered);
  becomeGuest(0, 0, false);
}

/** Where the message for `postToSelf` goes. */
export function outgoingMessage(): usize {
  return OUTGOING;
}

/** Returns false if the SINT's slot is not free. The processor then serves its children again once it may be. */
export function postToSelf(sint: u32): bool {
  const slot = claimSlot(sint);
  if (!slot) return false;
  memory.copy(slot + MESSAGE_SIZE, OUTGOING + MESSAGE_SIZE, SINT_SLOT_SIZE - MESSAGE_SIZE);
  store<u32>(slot, load<u32>(OUTGOING, MESSAGE_TYPE), MESSAGE_TYPE);
  announceMessage(sint);
  return true;
}

/** Makes the processor serve its children at this time of the machine's. */
export function serveChildrenAt(time: u64): void {
  arm(CHILD_DEADLINE, time);
}
