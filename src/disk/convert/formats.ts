export const OUTPUT_FORMATS = ["raw", "vhd", "vhdx", "qcow2"] as const;
export type OutputFormat = (typeof OUTPUT_FORMATS)[number];
