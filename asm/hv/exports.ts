// The hypervisor's functions that the module exports. src/hv/worker/exports.ts declares them for TypeScript.

import { NEXT_DEADLINE } from "../../src/abi/hv-vp";
import { clearFault, faulted } from "../cpu/state/fault";
import { isCanonical } from "../cpu/state/registers";
import { readMsr, writeMsr } from "../cpu/system/msrs";
import { READ, WRITE } from "../mmu/tlb";
import { AS_SUPERVISOR_WITH_AC, AS_USER, walk, walkedAddress } from "../mmu/walk";
import { restartClock } from "./shared/clock";
import { lockDevices, unlockDevices } from "./shared/device-lock";
import { refreshUarts } from "./shared/uart";
import { updatePriorities } from "./vp/apic";

export { joinPartition } from "./shared/processors";
export { sendVector } from "./vp/delivery";
export { awaitAnswers, comeBack, goAway } from "./vp/presence";
export { giveWay } from "./vp/spinning";
export { resetSharedHypervisor, resetVpHypervisor } from "./platform";
export { lieDormant, sleep } from "./vp/poll";
export { ringDoorbell } from "./shared/doorbell";
export { exitToVmm } from "./vp/vmm";

/** The host has written to the hypervisor's registers or rings: derives again what follows from them. */
export function platformChanged(): void {
  store<u64>(NEXT_DEADLINE, 0);
  updatePriorities();
  restartClock();
  lockDevices();
  refreshUarts();
  unlockDevices();
}

export function readMsrForHost(index: u32): u64 {
  return readMsr(index);
}

export function writeMsrForHost(index: u32, value: u64): void {
  writeMsr(index, value);
}

export function takeMsrFault(): bool {
  const fault = faulted();
  clearFault();
  return fault;
}

/** The physical address, or -1 where the access would fault. */
export function translateForHost(address: u64, write: bool, user: bool): i64 {
  return isCanonical(address) && walk(address, write ? WRITE : READ, user ? AS_USER : AS_SUPERVISOR_WITH_AC) ? walkedAddress : -1;
}
