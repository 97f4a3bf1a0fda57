import * as abi from "../abi/msrs.ts";

function run(index: number, address: number, count: number): [number, number][] {
  return Array.from({ length: count }, (_, step) => [index + step, address + step * 8]);
}

/** Where asm/cpu/system keeps each MSR that is not part of `ProcessorState`, by its index. */
export const MSR_PLACES: ReadonlyMap<number, number> = new Map([
  [0x48, abi.SPECULATION_CONTROL],
  [0x174, abi.SYSENTER_CS],
  [0x175, abi.SYSENTER_ESP],
  [0x176, abi.SYSENTER_EIP],
  [0x17a, abi.MCG_STATUS],
  [0x1a0, abi.MISC_ENABLE],
  [0x1d9, abi.DEBUG_CONTROL],
  ...run(0x200, abi.VARIABLE_MTRRS, abi.VARIABLE_MTRR_COUNT * 2),
  [0x250, abi.FIXED_MTRRS],
  ...run(0x258, abi.FIXED_MTRRS + 8, 2),
  ...run(0x268, abi.FIXED_MTRRS + 24, 8),
  [0x277, abi.PAT],
  [0x2ff, abi.MTRR_DEFAULT_TYPE],
  [0xc000_0081, abi.STAR],
  [0xc000_0082, abi.LSTAR],
  [0xc000_0083, abi.CSTAR],
  [0xc000_0084, abi.SFMASK],
  [0xc000_0102, abi.KERNEL_GS_BASE],
  [0xc000_0103, abi.TSC_AUX],
]);
