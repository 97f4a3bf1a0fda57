// What the hypervisor imports from the processor's thread: runner.ts and cpu-module.ts in src/hv/worker.

import { HostAddress } from "../mmu/host";

/** Guest time by the host's monotonic clock. It stands still while the partition is paused. */
@external("hv", "clockMilliseconds")
export declare function clockMilliseconds(): f64;

/** Carries out the hypercall that the registers describe. */
@external("hv", "dispatchHypercall")
export declare function dispatchHypercall(): void;

/** Signals the parent for its children's processors that can run again, and for the doorbells that have rung. */
@external("hv", "serveChildren")
export declare function serveChildren(): void;

/** Returns when the pager has loaded the page at that offset of the shared memory. */
@external("hv", "waitForPage")
export declare function waitForPage(host: HostAddress): void;

export const FOREVER: f64 = Infinity;

/**
 * Sleeps while a word has this value, until it is notified or the milliseconds have passed. Never use `atomic.wait`:
 * Node 20's baseline compiler overwrites one of the caller's locals in that instruction.
 */
@external("env", "waitWhile")
export declare function waitWhile(word: usize, value: u32, milliseconds: f64): void;
