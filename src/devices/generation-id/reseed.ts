// A restored copy starts with the same state of its random number generator as every other copy. A kernel with a driver for the VM
// generation ID reseeds when it reads the new ID. For Linux without that driver, the only lever that a host has is the clock: Linux
// reseeds from RDRAND once its seed is older than half its uptime, or than a minute. So the copy's clock is run ahead by that much.
import type { GenerationId } from "./generation-id.ts";
import type { Partition } from "../../hv/partition.ts";

/** The top byte of the guest OS ID that Linux gives the hypervisor. */
const LINUX = 0x81n;
const LONGEST_SEED_LIFE_MS = 60_000;
/** Newer kernels reseed from a timer, which may fire this late. It also covers the shortest life that any kernel gives a seed. */
const TIMER_SLACK_MS = 8000;
/** The guest runs between steps, so that a busy one feeds its watchdogs. The one for soft lockups is due this often. */
const STEP_MS = 4000;
/** A guest has dealt with a step when it is idle again, or has run this many instructions. */
const STEP_INSTRUCTIONS = 1_000_000;
/** How long to wait for a guest that shows neither, and for one to handle the new ID. */
const STEP_PATIENCE_MS = 250;
const DRIVER_PATIENCE_MS = 2000;

export interface Copy {
  readonly partition: Partition;
  readonly generationId: GenerationId;
  /** Whether the user has asked that the guest's clock never be moved. */
  readonly keepClock: boolean;
  /** Pauses the guest, and resolves when it runs again. It does nothing to a guest that has ended. */
  whilePaused(action: () => void): Promise<void>;
}

async function until(condition: () => boolean, patienceMs: number): Promise<void> {
  const deadline = performance.now() + patienceMs;
  while (!condition() && performance.now() < deadline) await new Promise((resolve) => setTimeout(resolve, 1));
}

/** Resolves when a running copy has reseeded its random number generator, as far as the host can make it. */
export async function awaitReseed({ partition, generationId, keepClock, whilePaused }: Copy): Promise<void> {
  const isSettled = (): boolean => !generationId.unread || !partition.running;
  if (generationId.hasDriver) return until(isSettled, DRIVER_PATIENCE_MS);
  let before = partition.activity();
  if (keepClock || before.guestOsId >> 56n !== LINUX) return;
  const hasCaughtUp = (): boolean => {
    const { halts, instructions } = partition.activity();
    const ran = instructions - before.instructions;
    return (ran > 0 && halts > before.halts) || ran > STEP_INSTRUCTIONS || isSettled();
  };

  const uptimeMs = Number(partition.referenceTime() / 10_000n);
  // Let the guest handle the new ID's interrupt first. Linux does that in a real-time thread, and would take a step for that thread hogging
  // the processor.
  await until(hasCaughtUp, DRIVER_PATIENCE_MS);
  for (let left = Math.min(uptimeMs, LONGEST_SEED_LIFE_MS) + TIMER_SLACK_MS; left > 0 && !isSettled(); left -= STEP_MS) {
    await whilePaused(() => {
      partition.skipTime(STEP_MS);
      before = partition.activity();
    });
    await until(hasCaughtUp, STEP_PATIENCE_MS);
  }
}
