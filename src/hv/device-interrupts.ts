// A guest moves a PCI device's interrupt to another vector or processor with a hypercall, which the VMM's thread answers.

import { struct, u32, type ValueOf } from "../base/wire.ts";

/** The address and the data name one of the device's interrupts. */
export const Retargeting = struct("retargeting", { deviceId: u32, address: u32, data: u32, vector: u32, vp: u32 });
export type Retargeting = ValueOf<typeof Retargeting>;

/** The vectors below this are the processor's exceptions. */
export const FIRST_VECTOR = 0x10;
export const LAST_VECTOR = 0xff;
