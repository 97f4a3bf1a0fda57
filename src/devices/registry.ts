// Every device that a machine can have, one to a line. The order comes from their dependencies, and not from this list.
export { agent } from "./agent/module.ts";
export { agentStarter } from "./agent-starter/module.ts";
export { generationId } from "./generation-id/module.ts";
export { integration } from "./integration/module.ts";
export { net } from "./net/module.ts";
export { paravisor } from "./paravisor/module.ts";
export { power } from "./power/module.ts";
export { rtc } from "./rtc/module.ts";
export { serial } from "./serial/module.ts";
export { shares } from "./shares/module.ts";
export { smbios } from "./smbios/module.ts";
export { storage } from "./storage/module.ts";
export { uefi } from "./uefi/module.ts";
export { vmbus } from "./vmbus/module.ts";
export { vsock } from "./vsock/module.ts";
