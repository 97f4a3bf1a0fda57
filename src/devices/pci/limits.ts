import { KiB, MiB } from "../../base/size.ts";

export const BAR_REGISTERS = 6;
export const MAX_INTERRUPTS = 64;
/** These three bound a user's devices, so that all of them fit in the guest's MMIO and in the partition's table of claims. */
export const MAX_USER_DEVICES = 4;
export const MIN_BAR_SIZE: number = 4 * KiB;
export const MAX_BAR_SIZE: number = 16 * MiB;
