// Gets a guest's cached writes onto its disks, before those are copied or handed to another machine.
import type { Machine } from "../src/index.ts";
import { ask } from "./ui/ask.tsx";

const SYNC_TIMEOUT_MS = 20_000;

/** Returns whether the guest has nothing left to write. A paused guest runs for as long as its sync takes. */
export async function trySync(vm: Machine): Promise<boolean> {
  if (vm.halt) return true;
  const wasPaused = vm.state === "paused";
  try {
    // A built guest that has had no input is either still booting, or has written nothing of the user's.
    if (!(await vm.inspect("exec/connected"))) return vm.config.guest !== undefined && !vm.hasInput;
    if (wasPaused) await vm.resume();
    return (await vm.exec("sync", { signal: AbortSignal.timeout(SYNC_TIMEOUT_MS) })).code === 0;
  } catch {
    return false;
  } finally {
    if (wasPaused && !vm.halt) await vm.pause();
  }
}

/** Returns whether to go on. If the guest cannot be made to sync, the user decides. */
export async function syncGuest(vm: Machine): Promise<boolean> {
  if (await trySync(vm)) return true;
  const body =
    "The page cannot make this guest write out its cache, so its latest writes may not be on the disk yet. " +
    "To be sure of them, cancel, and run sync in the guest or shut it down.";
  return (await ask({ title: "The guest may have unsynced writes", body, choices: { go: "Go on without them" } })) === "go";
}
