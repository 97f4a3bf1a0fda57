import { Machine } from "../../src/index.ts";
import { session } from "../session.ts";
import { snapshotFile } from "./library.ts";
import { move } from "./move.ts";

/** The present machine runs on until the snapshot has proved good. */
export async function restoreFile(file: Blob, name: string): Promise<void> {
  await session.adopt(await Machine.restore(file, { onWarning: session.listeners.onWarning }));
  move.set({ status: undefined });
  session.notify(`Restored ${name}`);
}

export async function restoreKept(name: string): Promise<void> {
  await restoreFile(await snapshotFile(name), name);
}
