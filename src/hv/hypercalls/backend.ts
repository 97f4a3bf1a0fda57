// The interface between the hypercalls' handlers and the processor that runs them.
import type { GuestMemory } from "../../memory/guest-memory.ts";
import type { Retargeting } from "../device-interrupts.ts";
import type { ProcessorState } from "../processor-state.ts";

export interface TlbFlush {
  /** A CR3 value, or undefined for every address space. */
  readonly addressSpace: bigint | undefined;
  /** Global entries may stay. */
  readonly nonGlobalOnly: boolean;
  /** Virtual addresses, in 4 KiB pages, or undefined for all of them. */
  readonly range: { readonly address: bigint; readonly pages: number } | undefined;
}

/** What hypercalls do to the machine. Every argument has been checked, and every `vp` exists. */
export interface HypercallBackend {
  readonly vpCount: number;
  /** The processor that makes the calls. */
  readonly vpIndex: number;
  readonly memory: GuestMemory;
  /** Returns an `HvStatus`. The payload is the backend's to keep. */
  postMessage(connectionId: number, type: number, payload: Uint8Array): number;
  /** Returns an `HvStatus`. */
  signalEvent(connectionId: number, flag: number): number;
  /** It may flush more than is asked. The flush must hold by the time that the guest goes on. */
  flushTlb(vp: number, flush: TlbFlush): void;
  sendIpi(vp: number, vector: number): void;
  /** Returns whether the device has such an interrupt. */
  retargetInterrupt(request: Retargeting): boolean;
  /** The calling processor is waiting for another. */
  giveWay(): void;
  readState(vp: number): ProcessorState;
  /** False, with nothing changed, if the processor cannot be in that state. */
  writeState(vp: number, state: ProcessorState): boolean;
  /** Undefined where RDMSR would fault. */
  readMsr(vp: number, msr: number): bigint | undefined;
  /** False where WRMSR would fault. */
  writeMsr(vp: number, msr: number, value: bigint): boolean;
}
