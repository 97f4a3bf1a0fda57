// The local APIC as the guest addresses it: the base MSR, the xAPIC page and the x2APIC MSRs.

import {
  APIC_BASE, APIC_CURRENT_COUNT, APIC_DFR, APIC_DIVIDE, APIC_EOI, APIC_ERRORS, APIC_ESR, APIC_ICR, APIC_ICR_HIGH, APIC_ID,
  APIC_INITIAL_COUNT, APIC_ISR, APIC_LDR, APIC_LVT_ERROR, APIC_LVT_TIMER, APIC_PAGE, APIC_PPR, APIC_SELF_IPI, APIC_SVR, APIC_TIMER_DEADLINE,
  APIC_TPR, APIC_VERSION,
} from "../../../src/abi/hv-vp";
import { isPageAddress } from "../guest-page";
import { child, guestIndex, guestVps } from "../shared/guest";
import {
  apicRegister, BASE_ENABLED, BASE_X2APIC, FIRST_VECTOR, isApicEnabled, isX2apic, LVT_MASKED, reportApicError, requestInterrupt,
  setApicRegister, setTaskPriority, SVR_ENABLED, updatePriorities,
} from "./apic";
import { currentCount, LVT_PERIODIC, setDivide, setInitialCount } from "./apic-timer";
import { deliver, destinationsOf } from "./delivery";
import { endInterrupt } from "./interrupts";

const PAGE_BYTES: u32 = 0x400;
const DEFAULT_ADDRESS: u64 = 0xfee0_0000;
const BASE_BOOT_PROCESSOR: u64 = 1 << 8;
const BASE_MODE: u64 = BASE_ENABLED | BASE_X2APIC;
/** An integrated APIC with six LVT entries. */
const VERSION: u32 = 0x5_0014;
const LVT_LINT0: u32 = 0x350;
const LVT_LINT1: u32 = 0x360;
/** Delivery status and remote IRR: a write may carry them, and they always read as zero. */
const STATUS_BITS: u32 = 0x5000;
const ERROR_SEND_ILLEGAL_VECTOR: u32 = 1 << 5;
const SHORTHAND_NONE: u32 = 0;
const SHORTHAND_SELF: u32 = 1;
const SHORTHAND_OTHERS: u32 = 3;

function isLvt(register: u32): bool {
  return register >= <u32>APIC_LVT_TIMER && register <= <u32>APIC_LVT_ERROR;
}

/** The bits of a register that a write can set. */
function writableBits(register: u32): u32 {
  switch (register) {
    case APIC_TPR:
    case APIC_SELF_IPI:
      return 0xff;
    case APIC_SVR:
      return 0x3ff;
    case APIC_ICR:
      return 0xc_cfff;
    case APIC_ID:
    case APIC_LDR:
    case APIC_ICR_HIGH:
      return 0xff00_0000;
    case APIC_DFR:
      return 0xf000_0000;
    case APIC_LVT_TIMER:
      return 0xff | LVT_MASKED | LVT_PERIODIC;
    case LVT_LINT0:
    case LVT_LINT1:
      return 0xa7ff | LVT_MASKED;
    case APIC_LVT_ERROR:
      return 0xff | LVT_MASKED;
    case APIC_INITIAL_COUNT:
      return 0xffff_ffff;
    case APIC_DIVIDE:
      return 0xb;
    default:
      return isLvt(register) ? 0x7ff | LVT_MASKED : 0;
  }
}

function maskLvt(): void {
  for (let register: u32 = APIC_LVT_TIMER; isLvt(register); register += 16) {
    setApicRegister(register, apicRegister(register) | LVT_MASKED);
  }
}

function resetRegisters(): void {
  memory.fill(APIC_PAGE, 0, PAGE_BYTES);
  store<u64>(APIC_TIMER_DEADLINE, 0);
  store<u32>(APIC_ERRORS, 0);
  setApicRegister(APIC_ID, guestIndex() << 24);
  setApicRegister(APIC_VERSION, VERSION);
  setApicRegister(APIC_DFR, 0xffff_ffff);
  setApicRegister(APIC_SVR, 0xff);
  maskLvt();
  updatePriorities();
}

function enterX2apic(): void {
  setApicRegister(APIC_ID, guestIndex());
  setApicRegister(APIC_LDR, 1 << guestIndex());
  setApicRegister(APIC_ICR_HIGH, 0);
}

/** Leaves the APIC in x2APIC mode, as firmware may: Linux then keeps that mode and needs no MMIO. A child has firmware of its own. */
export function resetApic(): void {
  store<u64>(APIC_BASE, DEFAULT_ADDRESS | (child ? BASE_ENABLED : BASE_MODE) | (guestIndex() ? 0 : BASE_BOOT_PROCESSOR));
  resetRegisters();
  if (!child) enterX2apic();
}

/** An INIT leaves the APIC's mode and its ID as they are. */
export function initApic(): void {
  const id = apicRegister(APIC_ID);
  resetRegisters();
  if (isX2apic()) enterX2apic();
  else setApicRegister(APIC_ID, id);
}

export function isBootProcessor(): bool {
  return (load<u64>(APIC_BASE) & BASE_BOOT_PROCESSOR) != 0;
}

/** Returns false if the write must fault. */
export function writeApicBase(value: u64): bool {
  const from = load<u64>(APIC_BASE) & BASE_MODE;
  const to = value & BASE_MODE;
  if (!isPageAddress(value & ~(BASE_MODE | BASE_BOOT_PROCESSOR)) || to == BASE_X2APIC) return false;
  // x2APIC mode is entered only from xAPIC mode, and left only by disabling the APIC.
  if ((from == BASE_MODE && to == BASE_ENABLED) || (from == 0 && to == BASE_MODE)) return false;
  store<u64>(APIC_BASE, value);
  if (from != to && to == 0) resetRegisters();
  if (from != to && to == BASE_MODE) enterX2apic();
  return true;
}

function sendIpi(command: u32): void {
  if ((command & 0x7ff) < FIRST_VECTOR) reportApicError(ERROR_SEND_ILLEGAL_VECTOR);
  const shorthand = (command >> 18) & 3;
  const self: u32 = 1 << guestIndex();
  let vps = shorthand == SHORTHAND_SELF ? self : shorthand == SHORTHAND_OTHERS ? guestVps() & ~self : guestVps();
  if (shorthand == SHORTHAND_NONE) {
    const field = apicRegister(APIC_ICR_HIGH);
    vps = destinationsOf(command, isX2apic() ? field : field >> 24 == 0xff ? u32.MAX_VALUE : field >> 24);
  }
  deliver(command, vps, false);
}

export function readIcr(): u64 {
  return (<u64>apicRegister(APIC_ICR_HIGH) << 32) | apicRegister(APIC_ICR);
}

export function writeIcr(value: u64): void {
  setApicRegister(APIC_ICR_HIGH, <u32>(value >> 32));
  writeRegister(APIC_ICR, <u32>value);
}

function readRegister(register: u32): u32 {
  return register == APIC_CURRENT_COUNT ? currentCount() : apicRegister(register);
}

function writeRegister(register: u32, written: u32): void {
  const writable = writableBits(register);
  const value = written & writable;
  switch (register) {
    case APIC_EOI:
      return endInterrupt();
    case APIC_TPR:
      return setTaskPriority(value);
    case APIC_INITIAL_COUNT:
      return setInitialCount(value);
    case APIC_DIVIDE:
      return setDivide(value);
    case APIC_SELF_IPI:
      if (isX2apic()) requestInterrupt(value);
      return;
    case APIC_ESR:
      setApicRegister(APIC_ESR, load<u32>(APIC_ERRORS));
      return store<u32>(APIC_ERRORS, 0);
  }
  setApicRegister(register, (apicRegister(register) & ~writable) | value);
  if (register == APIC_ICR) sendIpi(value);
  if (!(apicRegister(APIC_SVR) & SVR_ENABLED)) maskLvt();
}

export function isApicAddress(gpa: u64): bool {
  return gpa >> 12 == load<u64>(APIC_BASE) >> 12 && isApicEnabled() && !isX2apic();
}

export function readApicPage(offset: u32): u32 {
  if (offset >= PAGE_BYTES || offset & 0xc) return 0;
  return readRegister(offset & ~0xf) >> ((offset & 3) * 8);
}

export function writeApicPage(offset: u32, value: u32): void {
  if (offset < PAGE_BYTES && !(offset & 0xf)) writeRegister(offset, value);
}

/** Whether the x2APIC MSR of a register exists and can be read. */
export function canReadX2apic(register: u32): bool {
  if (!isX2apic()) return false;
  switch (register) {
    case APIC_VERSION:
    case APIC_PPR:
    case APIC_CURRENT_COUNT:
      return true;
    case APIC_DFR:
    case APIC_ICR_HIGH:
    case APIC_SELF_IPI:
      return false;
    default:
      return writableBits(register) != 0 || (register >= <u32>APIC_ISR && register <= <u32>APIC_ESR);
  }
}

export function readX2apic(register: u32): u64 {
  return register == APIC_ICR ? readIcr() : readRegister(register);
}

/** Returns false if the write must fault: unlike the page, the MSRs refuse reserved bits. */
export function writeX2apic(register: u32, value: u64): bool {
  if (!isX2apic()) return false;
  let allowed: u64 = writableBits(register);
  switch (register) {
    case APIC_EOI:
    case APIC_ESR:
      break;
    case APIC_ID:
    case APIC_LDR:
    case APIC_DFR:
    case APIC_ICR_HIGH:
      return false;
    case APIC_ICR:
      if (<u32>value & ~(<u32>allowed | STATUS_BITS)) return false;
      writeIcr(value);
      return true;
    default:
      if (!allowed) return false;
      if (isLvt(register)) allowed |= STATUS_BITS;
  }
  if (value & ~allowed) return false;
  writeRegister(register, <u32>value);
  return true;
}
