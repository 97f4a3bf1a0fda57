// How asm/cpu/system divides the `MSRS` area of a processor's state. Fields are u64 unless noted.

import { MSRS } from "./vp";

export const STAR = MSRS;
export const LSTAR = MSRS + 0x08;
export const CSTAR = MSRS + 0x10;
export const SFMASK = MSRS + 0x18;
export const KERNEL_GS_BASE = MSRS + 0x20;
export const TSC_AUX = MSRS + 0x28;
export const SYSENTER_CS = MSRS + 0x30;
export const SYSENTER_ESP = MSRS + 0x38;
export const SYSENTER_EIP = MSRS + 0x40;
export const PAT = MSRS + 0x48;
export const MISC_ENABLE = MSRS + 0x50;
export const DEBUG_CONTROL = MSRS + 0x58;
export const MCG_STATUS = MSRS + 0x60;
export const MTRR_DEFAULT_TYPE = MSRS + 0x68;
/** Pairs of a base and a mask. */
export const VARIABLE_MTRRS = MSRS + 0x70;
export const VARIABLE_MTRR_COUNT = 8;
export const FIXED_MTRRS = MSRS + 0xf0;
export const FIXED_MTRR_COUNT = 11;
export const SPECULATION_CONTROL = MSRS + 0x148;

/** u32: the DR6 bits of traps that a load of SS holds back for one instruction. */
export const HELD_TRAPS = MSRS + 0x150;
/** u8: the last instruction loaded SS while the processor watched for debug events. */
export const AFTER_STACK_LOAD = MSRS + 0x154;

// After a triple fault, the exception that began it.
/** u32 each. */
export const FATAL_VECTOR = MSRS + 0x158;
export const FATAL_CODE = MSRS + 0x15c;
export const FATAL_RIP = MSRS + 0x160;
/** For a page fault, the address. */
export const FATAL_ADDRESS = MSRS + 0x168;
