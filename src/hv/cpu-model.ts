import * as z from "zod";

/** A level of x86-64, with the few further features that docs/processor.md lists for it. */
export type CpuModel = "v2" | "v3";

export const CPU_MODEL: z.ZodDefault<z.ZodEnum<{ v2: "v2"; v3: "v3" }>> = z.enum(["v2", "v3"], "must be v2 or v3").default("v3");
