import { host } from "#host";
import { locate } from "#locate";
import { MovedOnError } from "../../src/base/saved-state.ts";
import { readSavedSettings } from "../../src/config/saved-options.ts";
import { Machine, type RestoreOptions } from "../../src/index.ts";
import { withoutNicSecrets } from "../../src/net/spec.ts";
import type { Header } from "../../src/state/snapshot_pb.ts";
import { forgetFiles } from "../local-files.ts";
import { askAboutWaysOut } from "../network/ways-out.tsx";
import { type Origin, session } from "../session.ts";
import { ask } from "../ui/ask.tsx";
import { snapshotFile } from "./library.ts";
import { move } from "./move.ts";
import { gatherNeededFiles } from "./needed-files.tsx";

interface Restoring {
  origin?: Origin;
  /** The options that the site gives. They name the snapshot's files, so the user is not asked for any. */
  options?: RestoreOptions;
  /** Files that came with the snapshot, which may be its disks. */
  files?: readonly File[];
  /** True for a snapshot that this page has saved, whose ways out the user has therefore allowed before. */
  isOwn?: boolean;
}

const MOVED_ON = {
  title: "The snapshot's disk has moved on",
  body: (
    <>
      <p>This snapshot's machine keeps a disk in the browser. That disk has been written since the save, or another tab is using it.</p>
      <p>
        <strong>Take the disk back</strong> erases all that was written to it since. The restored machine goes on keeping its changes there.
      </p>
      <p>
        <strong>Run a copy</strong> leaves the disk as it is. What the copy writes is lost when it ends.
      </p>
    </>
  ),
  choices: { revert: "Take the disk back", discard: "Run a copy" },
};

/** Restores a snapshot. If one of its disks has been written since the save, or is in use, the user chooses what to do. */
async function restoreAsking(snapshot: Blob | string, options: RestoreOptions): Promise<Machine> {
  try {
    return await Machine.restore(snapshot, options);
  } catch (error) {
    if (!(error instanceof MovedOnError) || options.revert) throw error;
    const choice = await ask(MOVED_ON);
    if (!choice) throw new Error("The snapshot was not restored, and its disk is as it was.", { cause: error });
    return Machine.restore(snapshot, { ...options, [choice]: true });
  }
}

/** Reading the header also shows whether the file is a whole snapshot. */
async function readHeader(snapshot: Blob | string): Promise<Header> {
  const { SnapshotReader } = await import("../../src/state/snapshot-reader.ts");
  const reader = await SnapshotReader.open(typeof snapshot === "string" ? locate(snapshot) : snapshot, host.openFile);
  await reader.close();
  return reader.header;
}

/** Warns a user who keeps the root's changes, if the snapshot's machine does not. */
function keepNote({ drives }: Header): string | undefined {
  const { keep } = session.config.value;
  if (keep === undefined || drives.some(({ layers }) => layers.some(({ name }) => name === keep))) return undefined;
  return `The snapshot's machine does not keep its changes in "${keep}", as the present one does. That layer stays in this browser as it is.`;
}

/** The options that the snapshot needs from the user, or undefined if they cancel. */
async function gatherOptions(header: Header, { files, isOwn }: Restoring = {}): Promise<RestoreOptions | undefined> {
  const saved = readSavedSettings(header.options).net;
  // A snapshot has no Wisp server's secret, and the present machine may.
  const present = [session.config.value.net ?? []].flat();
  const wanted = saved.map((text) => present.find((whole) => withoutNicSecrets(whole) === text) ?? text);
  const net = isOwn ? wanted : await askAboutWaysOut("snapshot", wanted);
  const named = net && (await gatherNeededFiles(header, files));
  return named && { ...named, net };
}

/** Restores a snapshot in place of the present machine, which goes on if that fails. Resolves to undefined if the user cancels. */
export async function restoreSnapshot(
  snapshot: Blob | string,
  { origin = "user", options, ...given }: Restoring,
): Promise<Machine | undefined> {
  if (origin === "link") {
    return session.takeOver(origin, async (listeners) => {
      const named = options ?? (await gatherOptions(await readHeader(snapshot)));
      if (!named) throw new Error("the snapshot was not given what it needs");
      return restoreAsking(snapshot, { ...named, ...listeners });
    });
  }
  const header = await readHeader(snapshot);
  const named = await gatherOptions(header, given);
  if (!named || !(await session.mayEnd({ title: "Restore the snapshot", action: "Restore", note: keepNote(header) }))) return undefined;
  return session
    .takeOver(origin, (listeners) => restoreAsking(snapshot, { ...named, ...listeners }))
    .catch((error: unknown) => {
      forgetFiles(named);
      throw error;
    });
}

export async function restoreFile(file: Blob, name: string, restoring: Restoring = {}): Promise<void> {
  if (!(await restoreSnapshot(file, restoring))) return;
  move.value = {};
  session.notify(`Restored ${name}`);
}

export async function restoreKept(name: string, origin?: Origin): Promise<void> {
  await restoreFile(await snapshotFile(name), name, { origin, isOwn: true });
}
