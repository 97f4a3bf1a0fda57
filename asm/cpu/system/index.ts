// The entry points of the system instructions: their rows of the table, reset, and the delivery of exceptions.

import {
  AWAITS_STARTUP, CR0, DR6, DR7, GDTR, GPR, HALTED, IDTR, MSRS, RDX, RIP, SEGMENT_LIMIT, SHADOW_RIP, VP_STATE_END, XCR0,
} from "../../../src/abi/vp";
import { guestIndex } from "../../hv/shared/guest";
import { flushTlb } from "../../mmu/tlb";
import { updateMode } from "../state/mode";
import { ATTRIBUTE_CODE, ATTRIBUTE_PRESENT, CS, GS, LDTR, TR } from "../state/registers";
import { CR0_AT_RESET, defineControlForms } from "./control";
import { defineCpuidForms, signature } from "./cpuid";
import { defineDebugForms, DR6_FIXED, DR7_FIXED } from "./debug";
import { REAL_MODE_DATA, setSegment, TYPE_BUSY, TYPE_LDT, TYPE_TSS } from "./descriptor";
import { defineFarForms } from "./far";
import { defineInterruptForms } from "./interrupts";
import { defineMsrForms, resetMsrs } from "./msrs";
import { definePortForms } from "./ports";
import { defineFlagForms } from "./rflags";
import { defineSegmentForms } from "./segments";
import { defineServiceForms } from "./services";
import { defineSyscallForms } from "./syscall";
import { defineTableForms } from "./tables";
import { defineXsaveForms, resetExtendedState } from "./xsave";

export { deliverFault, deliverInterrupt, deliverNmi } from "./deliver";

export function defineSystemForms(): void {
  defineSegmentForms();
  defineTableForms();
  defineFarForms();
  defineInterruptForms();
  defineSyscallForms();
  defineFlagForms();
  definePortForms();
  defineControlForms();
  defineDebugForms();
  defineCpuidForms();
  defineMsrForms();
  defineServiceForms();
  defineXsaveForms();
}

/** Call it when the host has written to the processor's registers. */
export function stateChanged(): void {
  updateMode();
  flushTlb();
}

/** Puts the processor in real mode, at the reset vector. As an INIT does, it keeps the MSRs and the x87 and vector registers. */
export function initProcessor(): void {
  const xcr0 = load<u64>(XCR0);
  memory.fill(GPR, 0, MSRS - GPR);
  store<u64>(XCR0, xcr0);
  store<u64>(RDX, signature());
  store<u64>(RIP, 0xfff0);
  store<u64>(SHADOW_RIP, u64.MAX_VALUE);
  for (let segment: u32 = 0; segment <= GS; segment++) setSegment(segment, 0, 0, 0xffff, REAL_MODE_DATA);
  setSegment(CS, 0xf000, 0xffff_0000, 0xffff, REAL_MODE_DATA | ATTRIBUTE_CODE);
  setSegment(LDTR, 0, 0, 0xffff, ATTRIBUTE_PRESENT | TYPE_LDT);
  setSegment(TR, 0, 0, 0xffff, ATTRIBUTE_PRESENT | TYPE_TSS | TYPE_BUSY);
  store<u32>(GDTR, 0xffff, SEGMENT_LIMIT);
  store<u32>(IDTR, 0xffff, SEGMENT_LIMIT);
  store<u64>(CR0, CR0_AT_RESET);
  store<u64>(DR6, DR6_FIXED);
  store<u64>(DR7, DR7_FIXED);
  stateChanged();
}

export function awaitStartup(): void {
  store<u8>(HALTED, 1);
  store<u8>(AWAITS_STARTUP, 1);
}

/** Every processor but the first then waits for a start-up IPI. */
export function resetProcessor(): void {
  memory.fill(MSRS, 0, VP_STATE_END - MSRS);
  resetMsrs();
  resetExtendedState();
  initProcessor();
  if (guestIndex()) awaitStartup();
}
