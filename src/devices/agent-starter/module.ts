import { AGENT_FILE, MOUNT_SHARES_FILE } from "../../guests/manifest.ts";
import { agent, AGENT_OPTIONS } from "../agent/module.ts";
import { defineModule, inFolder, type Owner } from "../module.ts";
import { serial } from "../serial/module.ts";
import { smbios } from "../smbios/module.ts";
import { storage } from "../storage/module.ts";
import { vmbus } from "../vmbus/module.ts";
import type { AgentStarter } from "./device.ts";
import type { AgentFiles } from "./recipes.ts";

/** Reads the programs that go into the guest. Only the owner's thread can reach those files. */
export class AgentFileReader {
  readonly #owner: Owner<AgentStarter>;

  constructor(owner: Owner<AgentStarter>) {
    this.#owner = owner;
  }

  async read(): Promise<AgentFiles> {
    const [program, mountShares] = await Promise.all([this.#owner.readBuiltFile(AGENT_FILE), this.#owner.readBuiltFile(MOUNT_SHARES_FILE)]);
    return { program, mountShares };
  }
}

/** Has the user's own image start the agent, from memory. */
export const agentStarter = defineModule({
  name: "agentStarter",
  code: inFolder<AgentStarter>("agent-starter"),
  needs: [agent, serial, smbios, storage, vmbus],
  options: AGENT_OPTIONS,
  isPresent: (options) => options.agent,
  part: (owner) => new AgentFileReader(owner),
});
