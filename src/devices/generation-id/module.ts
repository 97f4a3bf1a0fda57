import { agent } from "../agent/module.ts";
import { defineModule, inFolder } from "../module.ts";
import type { GenerationId } from "./generation-id.ts";

/** Tells a guest that it may have become one of several copies. */
export const generationId = defineModule({ name: "generationId", code: inFolder<GenerationId>("generation-id"), after: [agent] });
