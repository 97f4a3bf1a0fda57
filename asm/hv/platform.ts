// All that the processor knows of the machine around it.

import { COUNT_HYPERCALLS, EXIT_HYPERCALL, INTERCEPT_HYPERCALLS, INTERCEPTS, REGISTERS, REGISTERS_END } from "../../src/abi/hv";
import { raiseGp } from "../cpu/state/fault";
import { resetApic } from "./vp/apic-registers";
import { count } from "./vp/counters";
import { dispatchHypercall } from "./host";
import { resetIoapic } from "./shared/ioapic";
import { msrExists, readMsr, writeMsr } from "./vp/msrs";
import { resetSynic } from "./vp/synic";
import { resetUarts } from "./shared/uart";
import { exitToVmm } from "./vp/vmm";

export { acknowledgeInterrupt, hasInterrupt, isApicEnabled, readCr8, writeCr8 } from "./vp/apic";
export { readTsc } from "./shared/clock";
export { hypervisorCpuid } from "./vp/cpuid";
export { waitForPage } from "./host";
export { interceptsAddress, mmioRead, mmioWrite, portRead, portWrite } from "./io";
export { pollPlatform } from "./vp/poll";

export function readPlatformMsr(index: u32): u64 {
  const value = readMsr(index);
  if (!msrExists) raiseGp(0);
  return value;
}

export function writePlatformMsr(index: u32, value: u64): void {
  if (!writeMsr(index, value)) raiseGp(0);
}

export function hypercall(): void {
  count(COUNT_HYPERCALLS);
  if (load<u32>(INTERCEPTS) & INTERCEPT_HYPERCALLS) exitToVmm(EXIT_HYPERCALL, 0, 0, 0);
  else dispatchHypercall();
}

export function resetPlatform(): void {
  memory.fill(REGISTERS, 0, REGISTERS_END - REGISTERS);
  resetApic();
  resetIoapic();
  resetSynic();
  resetUarts();
}
