import type { CpuCore } from "./cpu-module.ts";

/** The core's exports, and those of asm/hv/exports.ts. */
export interface VpExports extends CpuCore {
  /** Call it before the first reset, with zero as the last argument. Returns whether the processors take turns. */
  joinPartition(index: number, count: number, wantsTurns: boolean, zero: number): number;
  /** A run begins with `comeBack` and ends with `goAway`. Other processors do not wait for one that is away. */
  comeBack(): void;
  goAway(): void;
  /** Resets this processor's APIC, SynIC and timers. */
  resetVpHypervisor(): void;
  /** Resets the clock, the I/O APIC, the UARTs and the MSRs that all processors share. */
  resetSharedHypervisor(): void;
  platformChanged(): void;
  /** For a halted processor: sleeps until the next deadline, or until another thread calls for its attention. */
  sleep(): void;
  /** The same for one that no interrupt can wake. If no other processor is awake to wake it, this returns true at once. */
  lieDormant(): number;
  /** Lets other processors run before this one's next instruction. */
  giveWay(): void;
  sendVector(vp: number, vector: number, levelTriggered: boolean): void;
  shootDownPages(vp: number, address: bigint, pages: number, keepsGlobal: boolean): void;
  /** Waits until the shootdowns hold on these other processors, which have a bit each. */
  awaitAnswers(vps: number): void;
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
