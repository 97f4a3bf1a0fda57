// Which of the platform's MSRs a child has, and what becomes of its accesses to others.

import {
  CHILD_FEATURES, CHILD_IGNORES_MSRS, FEATURE_APIC_MSRS, FEATURE_FREQUENCIES, FEATURE_HYPERCALLS, FEATURE_IDLE, FEATURE_REFERENCE_COUNTER,
  FEATURE_REFERENCE_TSC, FEATURE_SYNIC, FEATURE_TIMERS, FEATURE_VP_INDEX, INTERCEPT_MSR,
} from "../../../src/abi/nested";
import { raiseGp } from "../../cpu/state/fault";
import { child } from "../shared/guest";
import { intercept, wantsIntercept } from "./intercepts";

const MSR_TSC: u32 = 0x10;
const MSR_APIC_BASE: u32 = 0x1b;
const MSR_X2APIC: u32 = 0x800;
const FIRST_SYNTHETIC: u32 = 0x4000_0000;

/** The feature that gives a child a synthetic MSR, by the MSR's offset. */
function featureOf(offset: u32): u32 {
  if (offset <= 0x01) return FEATURE_HYPERCALLS;
  if (offset == 0x02) return FEATURE_VP_INDEX;
  if (offset == 0x20) return FEATURE_REFERENCE_COUNTER;
  if (offset == 0x21) return FEATURE_REFERENCE_TSC;
  if (offset - 0x22 < 2) return FEATURE_FREQUENCIES;
  if (offset - 0x70 < 4) return FEATURE_APIC_MSRS;
  if (offset - 0x80 < 5 || offset - 0x90 < 16) return FEATURE_SYNIC;
  if (offset - 0xb0 < 8) return FEATURE_TIMERS;
  return offset == 0xf0 ? FEATURE_IDLE : 0;
}

@inline export function hasFeature(feature: u32): bool {
  return (load<u32>(child, CHILD_FEATURES) & feature) != 0;
}

/** Returns true if the child lacks the MSR. The access has then been intercepted, ignored or refused. */
export function lacksMsr(index: u32, access: u32): bool {
  if (index - MSR_X2APIC < 0x100 || index == MSR_TSC || index == MSR_APIC_BASE || hasFeature(featureOf(index - FIRST_SYNTHETIC))) return false;
  if (wantsIntercept(INTERCEPT_MSR)) intercept(INTERCEPT_MSR, access, index);
  else if (!load<u32>(child, CHILD_IGNORES_MSRS)) raiseGp(0);
  return true;
}
