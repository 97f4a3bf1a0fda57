import { MovedOnError } from "../../src/base/saved-state.ts";
import { type FileInput, Machine, type RestoreOptions } from "../../src/index.ts";
import { session } from "../session.ts";
import { snapshotFile } from "./library.ts";
import { move } from "./move.ts";
import { askAboutDisk } from "./moved-on-dialog.tsx";

/** Restores a snapshot. If one of its disks has been written since the save, or is in use, the user chooses what to do. */
export async function restoreAsking(snapshot: FileInput, options: RestoreOptions): Promise<Machine> {
  try {
    return await Machine.restore(snapshot, options);
  } catch (error) {
    if (!(error instanceof MovedOnError) || options.revert) throw error;
    const choice = await askAboutDisk();
    if (!choice) throw new Error("The snapshot was not restored, and its disk is as it was.", { cause: error });
    // The present machine may be the one that holds the disk.
    if (choice === "revert") await session.vm.value?.stop();
    return Machine.restore(snapshot, { ...options, [choice]: true });
  }
}

/** Restores a snapshot in place of the present machine, which keeps running until the restore has succeeded. */
export async function restoreFile(file: Blob, name: string): Promise<void> {
  await session.adopt(await restoreAsking(file, { onWarning: session.listeners.onWarning }));
  move.value = {};
  session.notify(`Restored ${name}`);
}

export async function restoreKept(name: string): Promise<void> {
  await restoreFile(await snapshotFile(name), name);
}
