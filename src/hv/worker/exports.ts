import type { CpuCore } from "./cpu-module.ts";

/** The core's exports, and those of asm/hv/exports.ts. */
export interface VpExports extends CpuCore {
  /** Resets this processor's APIC, SynIC and timers. */
  resetVpHypervisor(): void;
  /** Resets the clock, the I/O APIC, the UARTs and the MSRs that all processors share. */
  resetSharedHypervisor(): void;
  platformChanged(): void;
  /** For a halted processor: sleeps until the next deadline, or until the VMM calls for its attention. */
  sleep(): void;
  requestInterrupt(vector: number, levelTriggered: boolean): void;
  ringDoorbell(doorbell: number): void;
  /** Waits for the VMM's answer. */
  exitToVmm(kind: number, address: bigint, size: number, value: bigint): bigint;
  /** As RDMSR and WRMSR at ring 0. `takeMsrFault` then says whether the instruction would have faulted. */
  readMsrForHost(index: number): bigint;
  writeMsrForHost(index: number, value: bigint): void;
  takeMsrFault(): number;
  /** The physical address, or -1 where the access would fault. */
  translateForHost(address: bigint, write: boolean, user: boolean): bigint;
}
