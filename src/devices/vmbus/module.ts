import type { VmbusServer } from "../../vmbus/server.ts";
import { defineModule, inFolder } from "../module.ts";

/** The bus that Hyper-V's synthetic devices are offered on. src/vmbus has its protocol. */
export const vmbus = defineModule({ name: "vmbus", code: inFolder<VmbusServer>("vmbus") });
