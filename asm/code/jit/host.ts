// What the JIT imports from its host, src/hv/worker/jit-host.ts.

/** Instantiates the hub, and puts its function `enter` at an index of this module's table. */
@external("compiler", "installHub")
export declare function installHub(bytes: usize, length: u32, enterIndex: u32): void;
/** Instantiates a module of regions, and puts its functions in the hub's table from a slot on. False if it could not. */
@external("compiler", "installRegions")
export declare function installRegions(bytes: usize, length: u32, firstSlot: u32, count: u32): bool;
/** Empties the hub's table, so that the code of all regions can be collected. */
@external("compiler", "releaseRegions")
export declare function releaseRegions(): void;
