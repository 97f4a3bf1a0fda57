// What the hypervisor imports from the processor's thread: src/hv/worker/runner.ts.

import { HostAddress } from "../mmu/host";

/** Guest time by the host's monotonic clock. It stands still while the partition is paused. */
@external("hv", "clockMilliseconds")
export declare function clockMilliseconds(): f64;

/** Carries out the hypercall that the registers describe. */
@external("hv", "dispatchHypercall")
export declare function dispatchHypercall(): void;

/** Returns when the pager has loaded the page at that offset of the shared memory. */
@external("hv", "waitForPage")
export declare function waitForPage(host: HostAddress): void;
