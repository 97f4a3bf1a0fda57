export const OUTPUT_FORMATS = ["raw", "vhd", "vhdx", "qcow2"] as const;
export type OutputFormat = (typeof OUTPUT_FORMATS)[number];

/** VHD and qcow2 images have 512-byte sectors wherever they are used. A raw image has the sectors that its user gives it. */
export function canHoldSectors(format: OutputFormat, sectorSize: number): boolean {
  return sectorSize === 512 || format === "vhdx" || format === "raw";
}
