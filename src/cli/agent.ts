import { chmod, mkdir } from "node:fs/promises";
import { join } from "node:path";
import type { Command } from "commander";
import { workerHost } from "#worker-host";
import { ConfigError, errorMessage } from "../base/errors.ts";
import { AGENT_UNIT, agentUnit } from "../devices/agent-starter/unit.ts";
import { AGENT_FILE } from "../guests/manifest.ts";
import { readBuiltFile } from "../machine/file-loader.ts";

const PROGRAMS = "/usr/local/bin";
const COMMAND = `${PROGRAMS}/${AGENT_FILE} /dev/ttyS1`;

const ADVICE = `
In the image, copy ${AGENT_FILE} to ${PROGRAMS}. With systemd, copy ${AGENT_UNIT} to /etc/systemd/system, and run
"systemctl enable ${AGENT_UNIT}". Any other init must keep "${COMMAND}" running as root.
Then boot the image with --agent.`;

async function writeAgent(folder: string): Promise<void> {
  const files = [
    { name: AGENT_FILE, bytes: await readBuiltFile(AGENT_FILE), mode: 0o755 },
    { name: AGENT_UNIT, bytes: Buffer.from(agentUnit(COMMAND)), mode: 0o644 },
  ];
  await mkdir(folder, { recursive: true }).catch((error: unknown) => {
    throw new ConfigError(`cannot make the folder ${folder}: ${errorMessage(error)}`, { cause: error });
  });
  for (const { name, bytes, mode } of files) {
    const path = join(folder, name);
    await workerHost.writeImage(path, async (sink) => sink.write(0, bytes));
    await chmod(path, mode);
    console.log(path);
  }
  console.log(ADVICE);
}

export function addAgent(program: Command): void {
  program
    .command("agent")
    .description("write out the agent and its systemd unit, for an image that cannot start it by itself")
    .argument("<folder>", "where the two files go")
    .addHelpText("after", ADVICE)
    .action(writeAgent);
}
