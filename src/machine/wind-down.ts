// Gives a guest that is about to be stopped a moment to write out its cache. It runs on the owner's thread.

import type { ExecClient } from "../devices/agent/client.ts";
import { agent, type AgentPart } from "../devices/agent/module.ts";
import { integration } from "../devices/integration/module.ts";
import type { DeviceModule, Owner, OwnerPart } from "../devices/module.ts";
import type { Workers } from "./workers.ts";

/** How long a command has to end after a signal. */
export const GRACE_MS = 3000;
/** What a command wrote may still be in the guest's cache, on a file system that it left mounted. */
export const SETTLE_SCRIPT = "sync; umount -a -r -t nodevtmpfs,proc,sysfs,devpts,tmpfs";

/** A guest that shows no sign of life for this long has hung. */
const ANSWER_MS = 5000;
/** A guest that has answered may leave its disks and shares alone for this long. A shutdown has such pauses. */
const QUIET_MS = 10_000;
/** A guest that writes on and on gets no longer than this. */
const LIMIT_MS = 60_000;
const TICK_MS = 500;

/** What winding down needs of a machine's `Lifecycle`. */
interface RunningMachine {
  readonly workers: Workers;
  readonly parts: Readonly<Record<string, OwnerPart | undefined>>;
  ownerFor<Instance>(module: Pick<DeviceModule<Instance>, "name" | "code" | "missing">): Owner<Instance>;
}

/** Has the agent sync the guest's disks. The command starts at once and prints a line, which shows that the guest is alive. */
async function syncByAgent(client: ExecClient, reason: Error, onAnswer: () => void): Promise<void> {
  const commandsEnded = client.endCommands(reason, GRACE_MS);
  const child = client.spawn(`trap '' TERM; echo; read -r go; ${SETTLE_SCRIPT}`, { cwd: "/" });
  await child.stdout.getReader().read();
  onAnswer();
  await commandsEnded;
  await child.stdin.close();
  if ((await child.exited) > 128) throw new Error("the command was killed");
}

/**
 * Resolves to false if time ran out while the guest may still hold unwritten data. It never rejects. `ended` resolves when the guest has
 * powered off, crashed or rebooted, after which its cache is gone.
 */
export async function windDown(life: RunningMachine, ended: Promise<void>, reason: Error): Promise<boolean> {
  const { workers } = life;
  const { client } = life.parts[agent.name] as AgentPart;
  const services = life.ownerFor(integration);
  const start = performance.now();
  let deadline = start + ANSWER_MS;
  const onAnswer = (): void => void (deadline = Math.min(performance.now() + QUIET_MS, start + LIMIT_MS));
  let seen: number | undefined;

  const sync = async (): Promise<void> => {
    await workers.call((vmm) => vmm.endDebugging());
    const { hasFiles } = await workers.call((vmm) => vmm.writeActivity());
    const canShutDown = await services.call((device) => device.canShutDown);
    const hasAgent = client.inspect().connected;
    // A guest that has neither service, such as a boot loader, cannot be asked to sync.
    if (!hasFiles || !(hasAgent || canShutDown)) return;
    if (hasAgent) {
      await workers.call((vmm) => vmm.resume());
      // An agent that dies under its command most likely belongs to a guest that is shutting down by itself.
      return syncByAgent(client, reason, onAnswer).catch(() => (onAnswer(), ended));
    }
    await services.call((device) => device.requestShutdown(false));
    onAnswer();
    await ended;
  };

  const watch = async (): Promise<void> => {
    const { requests, busy } = await workers.call((vmm) => vmm.writeActivity());
    if (busy || requests !== (seen ?? requests)) onAnswer();
    seen = requests;
  };

  let timer: ReturnType<typeof setInterval> | undefined;
  const expired = new Promise<boolean>((resolve) => {
    timer = setInterval(() => (performance.now() > deadline ? resolve(false) : void watch().catch(() => resolve(false))), TICK_MS);
  });
  const synced = Promise.race([ended, sync()]).then(
    () => true,
    () => false,
  );
  return Promise.race([synced, expired]).finally(() => clearInterval(timer));
}
