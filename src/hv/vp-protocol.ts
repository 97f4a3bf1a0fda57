// What the VMM's thread asks of a processor's thread. Calls are answered only between runs.

import type { CpuModel } from "./cpu-model.ts";

export type CpuMode = "jit" | "interpreter";

/** Why a run ended. `held` means that the VMM asked for it. */
export type RunResult = "held" | "reset" | "crash" | "triple-fault" | "halted";

/** A debugger's breakpoint or watchpoint, on a range of linear addresses. "access" means a read or a write. */
export interface Trap {
  readonly kind: "execute" | "write" | "read" | "access";
  readonly address: bigint;
  readonly length: number;
}

export interface RunPlan {
  readonly traps: readonly Trap[];
  /** Whether the run is of one instruction. */
  readonly step: boolean;
  /** The last run ended at a breakpoint of which the debugger has not heard, so this run must not go past it. */
  readonly repeatsStop?: boolean;
  /**
   * Which halts end the run: every one, or those with interrupts off. Without this, only a halt that leaves no processor
   * to wake another does.
   */
  readonly halts?: "all" | "final";
}

/** A run has ended for the debugger: at the plan's trap with this index, or else after its step. */
export interface DebugResult {
  readonly trap?: number;
}

export interface VpSetup {
  readonly memory: WebAssembly.Memory;
  /** build/cpu.wasm. */
  readonly cpuWasm: Uint8Array<ArrayBuffer>;
  readonly cpu: CpuMode;
  readonly cpuModel: CpuModel;
  /** Only one processor runs at a time. Without this, they take turns only on a host that would not keep x86's memory order. */
  readonly takeTurns?: boolean;
}

/** A processor's place in its partition. */
export interface VpPlace {
  /** The address of its arena. */
  readonly arena: number;
  readonly index: number;
  /** How many processors the partition has. */
  readonly count: number;
  /** Leads to its `Precompiler`, if it has one. */
  readonly precompiler?: MessagePort;
}

/** A new module of regions, or the word that the JIT has let go of all its modules. */
export type JitNews = WebAssembly.Module | "dropped";

export interface VpService {
  /** Makes the processor, and returns whether it takes turns with others. */
  start(setup: VpSetup, place: VpPlace): Promise<boolean>;
  /** Resets the processor. With `shared`, it also resets the hypervisor's state that all processors share. */
  reset(shared: boolean): void;
  run(plan: RunPlan): RunResult | DebugResult;
  /** These three give undefined or false where the guest would get a fault. */
  translate(address: bigint, write: boolean, user: boolean): bigint | undefined;
  readMsr(index: number): bigint | undefined;
  writeMsr(index: number, value: bigint): boolean;
}
