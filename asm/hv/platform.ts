// The interface through which instructions and the run loop reach the hypervisor: ports, MMIO, MSRs, interrupts and time.

import { VP_HV_BASE } from "../../src/abi/arena";
import { INTERCEPT_HYPERCALLS, INTERCEPTS, SHARED_REGISTERS, SHARED_REGISTERS_END } from "../../src/abi/hv-shared";
import { COUNT_HYPERCALLS, VP_HV_END } from "../../src/abi/hv-vp";
import { EXIT_HYPERCALL } from "../../src/abi/mailbox";
import { ACCESS_READ, ACCESS_WRITE } from "../../src/abi/nested";
import { raiseGp } from "../cpu/state/fault";
import { count } from "../cpu/state/registers";
import { dispatchHypercall } from "./host";
import { lacksMsr } from "./nested/msrs";
import { child, childRuns } from "./shared/guest";
import { resetIoapic } from "./shared/ioapic";
import { resetUarts } from "./shared/uart";
import { resetApic } from "./vp/apic-registers";
import { tryFastCall } from "./vp/fast-calls";
import { msrExists, readMsr, writeMsr } from "./vp/msrs";
import { resetSynic } from "./vp/synic";
import { exitToVmm } from "./vp/vmm";

export { hasInterrupt, isApicEnabled, readCr8, writeCr8 } from "./vp/apic";
export { acknowledgeInterrupt } from "./vp/interrupts";
export { readTsc } from "./shared/clock";
export { hypervisorCpuid } from "./vp/cpuid";
export { interceptsAddress, mmioRead, mmioWrite, portRead, portWrite } from "./io";
export { pollPlatform } from "./vp/poll";

/** The machine has no firmware there, so a jump to it asks for a reset. A child may have some. */
export function isResetVector(address: u64): bool {
  return (address == 0xffff0 || address == 0xffff_fff0) && !child;
}

export function readPlatformMsr(index: u32): u64 {
  if (childRuns && lacksMsr(index, ACCESS_READ)) return 0;
  const value = readMsr(index);
  if (!msrExists) raiseGp(0);
  return value;
}

export function writePlatformMsr(index: u32, value: u64): void {
  if (childRuns && lacksMsr(index, ACCESS_WRITE)) return;
  if (!writeMsr(index, value)) raiseGp(0);
}

export function hypercall(): void {
  count(COUNT_HYPERCALLS);
  if (load<u32>(INTERCEPTS) & INTERCEPT_HYPERCALLS) exitToVmm(EXIT_HYPERCALL, 0, 0, 0);
  else if (!tryFastCall()) dispatchHypercall();
}

/** Resets this processor's local APIC, SynIC, timers and counters. */
export function resetVpHypervisor(): void {
  memory.fill(VP_HV_BASE, 0, VP_HV_END - VP_HV_BASE);
  resetApic();
  resetSynic();
}

/** Resets what the processors share. One of them calls it, while none runs. */
export function resetSharedHypervisor(): void {
  memory.fill(SHARED_REGISTERS, 0, SHARED_REGISTERS_END - SHARED_REGISTERS);
  resetIoapic();
  resetUarts();
}
