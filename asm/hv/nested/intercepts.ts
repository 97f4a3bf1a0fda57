// Intercepts: a child does something that its parent must handle. The instruction has no effect, and the run ends. The processor's
// record says what happened, and src/hv/nested/run/messages.ts makes the parent's message of that.

import { PENDING_INTERRUPTION } from "../../../src/abi/hv-vp";
import {
  ACCESS_EXECUTE, CHILD_EXCEPTION_INTERCEPTS, CHILD_INTERCEPTS, INTERCEPT_ACCESS, INTERCEPT_DETAIL, INTERCEPT_ERROR_CODE,
  INTERCEPT_EXCEPTION, INTERCEPT_FORBIDDEN, INTERCEPT_HYPERCALL, INTERCEPT_KIND, INTERCEPT_LINEAR, INTERCEPT_SUBJECT, INTERCEPT_UNMAPPED,
  VP_ENDED_VECTOR,
} from "../../../src/abi/nested";
import { STAGE_MAPPED, STAGE_OVERLAY } from "../../../src/abi/second-stage";
import { EXIT_INTERCEPT } from "../../../src/abi/vp";
import { faulted, faultVector, raise, raiseGp, VECTOR_ABANDONED } from "../../cpu/state/fault";
import { stopProcessor } from "../../cpu/state/slice";
import { lookUpStage, stageEntry } from "../../mmu/second-stage";
import { child, childVp } from "../shared/guest";

// What a memory intercept knows of the linear address.
export const NO_LINEAR_ADDRESS: u32 = 0;
/** The access was to the page tables, on the way to that address. */
export const WHILE_WALKING: u32 = 1;
export const AT_LINEAR_ADDRESS: u32 = 3;

const HAS_ERROR_CODE: u32 = 1;
const BY_SOFTWARE: u32 = 2;

// The types of `PENDING_INTERRUPTION`.
export const EVENT_INTERRUPT: u32 = 0;
export const EVENT_NMI: u32 = 2;
export const EVENT_EXCEPTION: u32 = 3;

function record(kind: u32, access: u32, subject: u64, detail: u32, linear: u64): void {
  store<u32>(childVp, kind, INTERCEPT_KIND);
  store<u32>(childVp, access, INTERCEPT_ACCESS);
  store<u64>(childVp, subject, INTERCEPT_SUBJECT);
  store<u32>(childVp, detail, INTERCEPT_DETAIL);
  store<u64>(childVp, linear, INTERCEPT_LINEAR);
  stopProcessor(EXIT_INTERCEPT);
}

/** Whether the parent has asked for an optional kind of intercept. */
@inline export function wantsIntercept(kind: u32): bool {
  return ((load<u32>(child, CHILD_INTERCEPTS) >> kind) & 1) != 0;
}

/** Abandons the instruction, unless it has faulted already. */
export function intercept(kind: u32, access: u32, subject: u64, detail: u32 = 0, linear: u64 = 0): void {
  if (faulted()) return;
  record(kind, access, subject, detail, linear);
  raise(VECTOR_ABANDONED);
}

export function interceptHypercall(code: u32): void {
  intercept(INTERCEPT_HYPERCALL, ACCESS_EXECUTE, code);
}

/** For an access that the second stage does not allow. An overlay is the hypervisor's, so its misuse is a fault of the child's. */
export function interceptMemory(gpa: u64, access: u32, knowledge: u32, linear: u64): void {
  lookUpStage(gpa);
  if (stageEntry & STAGE_OVERLAY) raiseGp(0);
  else intercept(stageEntry & STAGE_MAPPED ? INTERCEPT_FORBIDDEN : INTERCEPT_UNMAPPED, access, gpa, knowledge, linear);
}

/** Returns true if the exception goes to the parent, and so must not be delivered. A negative `errorCode` is none. */
export function interceptsException(vector: u32, errorCode: i32, parameter: u64, software: bool): bool {
  if (!child || !((load<u32>(child, CHILD_EXCEPTION_INTERCEPTS) >> vector) & 1)) return false;
  record(INTERCEPT_EXCEPTION, ACCESS_EXECUTE, vector, (errorCode < 0 ? 0 : HAS_ERROR_CODE) | (software ? BY_SOFTWARE : 0), parameter);
  store<u32>(childVp, max(errorCode, 0), INTERCEPT_ERROR_CODE);
  if (software) raise(VECTOR_ABANDONED);
  return true;
}

/** Call it when the delivery of an event has failed. If an intercept was the cause, the next dispatch delivers the event again. */
export function keepEvent(type: u32, vector: u32, errorCode: i32): void {
  if (!child || faultVector != VECTOR_ABANDONED) return;
  const code = errorCode < 0 ? 0 : (<u64>errorCode << 32) | 0x10;
  store<u64>(PENDING_INTERRUPTION, code | <u64>((vector << 16) | (type << 1) | 1));
}

/** The parent has the I/O APIC. It hears of the EOI after the instruction. */
export function reportEndOfInterrupt(vector: u32): void {
  store<u32>(childVp, vector, VP_ENDED_VECTOR);
  stopProcessor(EXIT_INTERCEPT);
}
