import { type Remote, transfer } from "comlink";
import { ConfigError } from "../../base/errors.ts";
import { HaltError } from "../../base/halt.ts";
import type { InspectNode } from "../../base/inspect.ts";
import { type OptionValues, switchOption } from "../../base/option.ts";
import { defineModule, inFolder, type Owner, type OwnerPart } from "../module.ts";
import { serial } from "../serial/module.ts";
import { vsock } from "../vsock/module.ts";
import { ExecClient, type ExecOptions, type ExecResult } from "./client.ts";
import type { CommandLine, GuestProcess, SpawnOptions } from "./command.ts";
import type { AgentPort } from "./device.ts";
import type { AgentLine, Notice } from "./line.ts";

export const AGENT_OPTIONS = {
  agent: switchOption({
    help: "have your own image start the agent, through systemd or cloud-init, so that it runs commands",
    saved: true,
  }),
};

export interface CommandApi {
  /** Runs a command through the guest's agent, as root. It waits for the guest to boot. */
  exec(command: CommandLine, options?: ExecOptions): Promise<ExecResult>;
  /** Starts a command through the guest's agent, with its input and output as streams of bytes. */
  spawn(command: CommandLine, options?: SpawnOptions): GuestProcess;
}

/** The commands that the user is running. */
export class AgentPart implements OwnerPart {
  readonly client: ExecClient;
  readonly #owner: Owner<AgentPort>;

  constructor(owner: Owner<AgentPort>) {
    // Failures are ignored. A call fails only if the machine has stopped, and that already rejects its commands.
    const call = (action: (line: Remote<AgentLine>) => Promise<void>): void =>
      void owner.call((port) => action(port.line as unknown as Remote<AgentLine>)).catch(() => undefined);
    this.#owner = owner;
    this.client = new ExecClient({
      send(session, frame) {
        // Copy the bytes, because posting a view would send its whole buffer to the worker.
        const payload = new Uint8Array(frame.payload);
        call((line) => line.send(session, transfer({ ...frame, payload }, [payload.buffer])));
      },
      restartAgent: (session) => call((line) => line.restartAgent(session)),
    });
  }

  hear(notices: readonly Notice[]): void {
    this.client.hear(notices);
  }

  flushConsole(): Promise<boolean> {
    return this.client.flushConsole();
  }

  changed(ended: HaltError | undefined): void {
    if (ended) this.client.reset(ended);
  }

  restarted(): void {
    const { ending } = this.#owner;
    this.client.reset(ending && new HaltError(ending));
  }

  nodes(): InspectNode {
    return { exec: this.client };
  }
}

function commandApi(owner: Owner<AgentPort>, { client }: AgentPart, options: OptionValues<typeof AGENT_OPTIONS>): CommandApi {
  const reach = (): ExecClient => {
    const halt = owner.halt ?? owner.ending;
    if (halt) throw new HaltError(halt);
    owner.noteInput();
    if (owner.hasBuiltGuest || options.agent || client.hasMetAgent) return client;
    throw new ConfigError(
      "commands run only in a built guest, or in an image of your own with the option agent: use the console to reach any other",
    );
  };
  return {
    spawn: (command, options) => reach().spawn(command, options),
    exec: async (command, options) =>
      reach()
        .exec(command, options)
        .catch(async (error: unknown) => {
          // Wait until the disks are flushed before rejecting, because the caller may end the process at once.
          if (owner.ending && error instanceof HaltError) throw new HaltError(await owner.waitForHalt());
          throw error;
        }),
  };
}

/** The way to the agent that runs commands in the guest. It includes COM2, whose name it has in snapshots. */
export const agent = defineModule({
  name: "com2",
  code: inFolder<AgentPort>("agent"),
  needs: [serial],
  after: [vsock],
  options: AGENT_OPTIONS,
  part: (owner) => new AgentPart(owner),
  api: commandApi,
});
