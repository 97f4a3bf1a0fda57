// The MSRs of the local APIC, the TSC and Hyper-V.

import {
  CRASH_CONTROL, CRASH_PARAMETER_COUNT, CRASH_PARAMETERS, GUEST_OS_ID, HYPERCALL_PAGE, TSC_INVARIANT_CONTROL, TSC_PAGE,
} from "../../../src/abi/hv-shared";
import {
  APIC_BASE, APIC_TPR, COUNT_MSR_ACCESSES, EVENT_RING_HEADS, EVENT_RING_PAGE, GUEST_REQUEST, REQUEST_CRASH, REQUEST_RESET, SINT_COUNT,
  SINTS, SYNIC_CONTROL, SYNIC_EVENT_PAGE, SYNIC_MESSAGE_PAGE, TIMER_COUNT, VP_ASSIST_PAGE,
} from "../../../src/abi/hv-vp";
import { OVERLAY_EVENTS, OVERLAY_HYPERCALL, OVERLAY_MESSAGES, OVERLAY_TSC } from "../../../src/abi/second-stage";
import { count } from "../../cpu/state/registers";
import { endSlice } from "../../cpu/state/slice";
import { PAGE_SIZE } from "../../mmu/host";
import { enabledPage, isPageAddress, PAGE_ENABLED, pageMsrChanged } from "../guest-page";
import { CLOCK_FREQUENCY, publishTscPage, readTsc, referenceTime, writeTsc } from "../shared/clock";
import { child, childRuns, guestIndex, inPartition, isNested } from "../shared/guest";
import { otherVps } from "../shared/processors";
import { apicRegister, setTaskPriority } from "./apic";
import { canReadX2apic, readIcr, readX2apic, writeApicBase, writeIcr, writeX2apic } from "./apic-registers";
import { endInterrupt } from "./interrupts";
import { endMessage, retryMessages } from "./messages";
import { beginIdle } from "./spinning";
import { writeSint } from "./synic";
import { readTimerMsr, writeTimerMsr } from "./synthetic-timers";

const MSR_TSC: u32 = 0x10;
const MSR_APIC_BASE: u32 = 0x1b;
const MSR_X2APIC: u32 = 0x800;
const X2APIC_MSRS: u32 = 0x40;
const MSR_GUEST_OS_ID: u32 = 0x4000_0000;
const MSR_HYPERCALL: u32 = 0x4000_0001;
const MSR_VP_INDEX: u32 = 0x4000_0002;
const MSR_RESET: u32 = 0x4000_0003;
const MSR_TIME_REF_COUNT: u32 = 0x4000_0020;
const MSR_REFERENCE_TSC: u32 = 0x4000_0021;
const MSR_TSC_FREQUENCY: u32 = 0x4000_0022;
const MSR_APIC_FREQUENCY: u32 = 0x4000_0023;
const MSR_EOI: u32 = 0x4000_0070;
const MSR_ICR: u32 = 0x4000_0071;
const MSR_TPR: u32 = 0x4000_0072;
const MSR_VP_ASSIST_PAGE: u32 = 0x4000_0073;
const MSR_SCONTROL: u32 = 0x4000_0080;
const MSR_SVERSION: u32 = 0x4000_0081;
const MSR_SIEFP: u32 = 0x4000_0082;
const MSR_SIMP: u32 = 0x4000_0083;
const MSR_EOM: u32 = 0x4000_0084;
const MSR_SIRBP: u32 = 0x4000_0085;
const MSR_SINT0: u32 = 0x4000_0090;
const MSR_STIMER0: u32 = 0x4000_00b0;
const MSR_GUEST_IDLE: u32 = 0x4000_00f0;
const MSR_CRASH_P0: u32 = 0x4000_0100;
const MSR_CRASH_CONTROL: u32 = 0x4000_0105;
const MSR_TSC_INVARIANT_CONTROL: u32 = 0x4000_0118;

const HYPERCALL_LOCKED: u64 = 2;
/** VMCALL, RET. */
const HYPERCALL_CODE: u32 = 0xc3c1_010f;
const INT3: u8 = 0xcc;
const CRASH_NOTIFY: u64 = 1 << 63;
const CRASH_HAS_MESSAGE: u64 = 1 << 62;

/** Whether the last `readMsr` named an MSR that can be read. */
export let msrExists = false;

/** Where an MSR is kept that reads back as it is stored, or zero. */
function storageOf(index: u32): usize {
  if (index - MSR_SINT0 < <u32>SINT_COUNT) return SINTS + (index - MSR_SINT0) * 8;
  if (index - MSR_CRASH_P0 < <u32>CRASH_PARAMETER_COUNT) return CRASH_PARAMETERS + (index - MSR_CRASH_P0) * 8;
  switch (index) {
    case MSR_APIC_BASE:
      return APIC_BASE;
    case MSR_GUEST_OS_ID:
      return inPartition(GUEST_OS_ID);
    case MSR_HYPERCALL:
      return inPartition(HYPERCALL_PAGE);
    case MSR_REFERENCE_TSC:
      return inPartition(TSC_PAGE);
    case MSR_VP_ASSIST_PAGE:
      return VP_ASSIST_PAGE;
    case MSR_SCONTROL:
      return SYNIC_CONTROL;
    case MSR_SIEFP:
      return SYNIC_EVENT_PAGE;
    case MSR_SIMP:
      return SYNIC_MESSAGE_PAGE;
    case MSR_SIRBP:
      return isNested() ? EVENT_RING_PAGE : 0;
    case MSR_TSC_INVARIANT_CONTROL:
      return TSC_INVARIANT_CONTROL;
    default:
      return 0;
  }
}

export function readMsr(index: u32): u64 {
  count(COUNT_MSR_ACCESSES);
  msrExists = true;
  const apicOffset = (index - MSR_X2APIC) * 16;
  if (index - MSR_X2APIC < X2APIC_MSRS && canReadX2apic(apicOffset)) return readX2apic(apicOffset);
  if (index - MSR_STIMER0 < <u32>TIMER_COUNT * 2) return readTimerMsr(index - MSR_STIMER0);
  switch (index) {
    case MSR_TSC:
      return readTsc();
    case MSR_VP_INDEX:
      return guestIndex();
    case MSR_GUEST_IDLE:
      if (!otherVps && !child) break;
      beginIdle();
      return 0;
    case MSR_RESET:
    case MSR_EOM:
      return 0;
    case MSR_TIME_REF_COUNT:
      return referenceTime();
    case MSR_TSC_FREQUENCY:
    case MSR_APIC_FREQUENCY:
      return CLOCK_FREQUENCY;
    case MSR_ICR:
      return readIcr();
    case MSR_TPR:
      return apicRegister(APIC_TPR);
    case MSR_SVERSION:
      return 1;
    case MSR_CRASH_CONTROL:
      return CRASH_NOTIFY | CRASH_HAS_MESSAGE;
  }
  const storage = storageOf(index);
  msrExists = storage != 0;
  return msrExists ? load<u64>(storage) : 0;
}

function request(what: u32): void {
  store<u32>(GUEST_REQUEST, what);
  endSlice();
}

function setHypercallPage(value: u64): void {
  store<u64>(inPartition(HYPERCALL_PAGE), value);
  pageMsrChanged(value, OVERLAY_HYPERCALL);
}

/** The page can be enabled only by a guest that has identified itself. A parent may set its child's as it likes. */
function writeHypercallPage(value: u64): void {
  if (child && !childRuns) return setHypercallPage(value);
  if (load<u64>(inPartition(HYPERCALL_PAGE)) & HYPERCALL_LOCKED) return;
  setHypercallPage(load<u64>(inPartition(GUEST_OS_ID)) ? value : value & ~PAGE_ENABLED);
  // A child's overlay has had its content from the start.
  const page = child ? 0 : enabledPage(load<u64>(HYPERCALL_PAGE), OVERLAY_HYPERCALL);
  if (!page) return;
  memory.fill(page, INT3, PAGE_SIZE);
  store<u32>(page, HYPERCALL_CODE);
}

/** On Hyper-V these pages overlay RAM and start out empty, so a guest need not clear them itself. */
function writeSynicPage(register: usize, overlay: u32, value: u64): void {
  const moved = ((load<u64>(register) ^ value) & (~0xfff | PAGE_ENABLED)) != 0;
  store<u64>(register, value);
  const page = moved ? enabledPage(value, overlay) : 0;
  if (page) memory.fill(page, 0, PAGE_SIZE);
  pageMsrChanged(value, overlay);
  retryMessages();
}

function writePageMsr(index: u32, value: u64): bool {
  if (!isPageAddress(value & ~0xfff) || !storageOf(index)) return false;
  if (index == MSR_HYPERCALL) writeHypercallPage(value);
  else if (index == MSR_SIEFP) writeSynicPage(SYNIC_EVENT_PAGE, OVERLAY_EVENTS, value);
  else if (index == MSR_SIMP) writeSynicPage(SYNIC_MESSAGE_PAGE, OVERLAY_MESSAGES, value);
  else store<u64>(storageOf(index), value);
  if (index != MSR_REFERENCE_TSC) return true;
  publishTscPage();
  pageMsrChanged(value, OVERLAY_TSC);
  return true;
}

/** Returns false if the write must fault. */
export function writeMsr(index: u32, value: u64): bool {
  count(COUNT_MSR_ACCESSES);
  if (index - MSR_X2APIC < X2APIC_MSRS) return writeX2apic((index - MSR_X2APIC) * 16, value);
  if (index - MSR_STIMER0 < <u32>TIMER_COUNT * 2) return writeTimerMsr(index - MSR_STIMER0, value);
  if (index - MSR_SINT0 < <u32>SINT_COUNT) return writeSint(index - MSR_SINT0, value);
  switch (index) {
    case MSR_TSC:
      writeTsc(value);
      return true;
    case MSR_APIC_BASE:
      return writeApicBase(value);
    case MSR_HYPERCALL:
    case MSR_REFERENCE_TSC:
    case MSR_VP_ASSIST_PAGE:
    case MSR_SIEFP:
    case MSR_SIMP:
    case MSR_SIRBP:
      return writePageMsr(index, value);
    case MSR_RESET:
      if (value == 1) request(REQUEST_RESET);
      return value <= 1;
    case MSR_EOI:
      endInterrupt();
      return true;
    case MSR_ICR:
      writeIcr(value);
      return true;
    case MSR_TPR:
      if (value <= 0xff) setTaskPriority(<u32>value);
      return value <= 0xff;
    case MSR_EOM:
      endMessage();
      return true;
    case MSR_CRASH_CONTROL:
      store<u64>(CRASH_CONTROL, value);
      if (value & CRASH_NOTIFY) request(REQUEST_CRASH);
      return true;
  }
  const storage = storageOf(index);
  if (!storage) return false;
  store<u64>(storage, value);
  if (index == MSR_GUEST_OS_ID && !value) setHypercallPage(load<u64>(inPartition(HYPERCALL_PAGE)) & ~PAGE_ENABLED);
  // Linux keeps its place in the event rings when its driver is loaded again, and forgets it when it turns the SynIC off.
  if (index == MSR_SCONTROL && !(value & 1)) memory.fill(EVENT_RING_HEADS, 0, SINT_COUNT);
  if (index == MSR_SCONTROL) retryMessages();
  return true;
}
