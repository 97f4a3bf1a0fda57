// What the VMM's thread asks of a processor's thread. Calls are answered only between runs.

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
}

export interface VpService {
  /** Makes the processor in the arena at this address. */
  start(setup: VpSetup, arena: number): Promise<void>;
  /** Resets the processor. With `shared`, it also resets the hypervisor's state that all processors share. */
  reset(shared: boolean): void;
  run(plan: RunPlan): RunResult | DebugResult;
  /** These three give undefined or false where the guest would get a fault. */
  translate(address: bigint, write: boolean, user: boolean): bigint | undefined;
  readMsr(index: number): bigint | undefined;
  writeMsr(index: number, value: bigint): boolean;
}
