import { defineModule, inFolder } from "../module.ts";
import type { Power } from "./power.ts";

/** The ports through which a guest powers off and resets. The FADT names them, so they have no ACPI node. */
export const power = defineModule({ name: "power", code: inFolder<Power>("power") });
