// Builds a machine from a snapshot, or from a migration's records.

import { wrap } from "comlink";
import { workerHost } from "#worker-host";
import { ConfigError, errorMessage } from "../../base/errors.ts";
import { freeBuffer } from "../../base/free.ts";
import type { Halt } from "../../base/halt.ts";
import { checkState, decodeState, SavedStateError } from "../../base/saved-state.ts";
import type { RestoreChoices } from "../../config/restore-options.ts";
import { storage } from "../../devices/storage/module.ts";
import { isUrl } from "../../disk/spec.ts";
import type { GuestLibrary } from "../../guests/build.ts";
import { MigrationLink } from "../../state/migration-link.ts";
import type { PagerService } from "../../state/pager-worker.ts";
import { applyPages } from "../../state/pages.ts";
import { acceptHeader } from "../../state/snapshot-format.ts";
import { SnapshotReader } from "../../state/snapshot-reader.ts";
import { HeaderSchema, RecordSchema, type State } from "../../state/snapshot_pb.ts";
import type { Blueprint } from "../blueprint.ts";
import type { RestoreRequest } from "../protocol.ts";
import type { Original } from "./capture.ts";
import { upgradeState } from "./first-version.ts";
import { checkGrants } from "./grants.ts";
import { followMovedPaths } from "./paths.ts";
import { RestoredDrives } from "./restored-drives.ts";
import { matchOptions } from "./restored-options.ts";
import { type Description, lacksDevice, restoredBlueprint } from "./saved-config.ts";
import { restoreCrash } from "./saved-crash.ts";

/** How a restored guest goes on. */
export interface Proceeding {
  paused?: boolean;
  /** Present if the guest had crashed. It then stays so. */
  crash?: Halt;
  /** Resolves once all of the guest's memory is there. */
  whenLoaded?(): Promise<void>;
  /** Called once the guest runs, which may be long after the restore. */
  onRun?(): Promise<void>;
}

/** A machine that has been built, but has neither booted nor been restored. */
export interface Blank extends Pick<Original, "partition" | "hardware"> {
  proceed(saved: Proceeding): Promise<void>;
}

export interface Builder extends RestoreRequest {
  readonly library: GuestLibrary;
  /** `onMemory` runs in parallel with the rest of the build, which waits for it. */
  build(blueprint: Blueprint, onMemory?: (memory: WebAssembly.Memory) => Promise<void>): Promise<Blank>;
}

/** The blueprint that a saved machine gets with the user's choices. Nothing is open yet. */
async function plan(builder: Builder, description: Description): Promise<{ blueprint: Blueprint; choices: RestoreChoices }> {
  followMovedPaths(description.header);
  const choices = matchOptions(description.header, builder.choices);
  return { choices, blueprint: await restoredBlueprint(description, { ...builder, choices }, builder.library) };
}

/** Devices are restored in the reverse of their usual order, so that the devices on a bus are ready before the bus. */
async function restoreState({ partition, hardware }: Blank, state: State): Promise<void> {
  upgradeState(state);
  const unknown = Object.keys(state.devices).find((name) => !Object.hasOwn(hardware.devices, name) || !hardware.devices[name]!.restore);
  if (unknown) throw lacksDevice(unknown);
  await hardware.inOrder("openFiles");
  try {
    partition.restore(state.partition);
    for (const [name, device] of Object.entries(hardware.devices).toReversed()) {
      const saved = state.devices[name];
      if (saved) await device.restore?.(saved);
    }
  } catch (error) {
    throw error instanceof ConfigError
      ? error
      : new SavedStateError(`the saved state cannot be restored: ${errorMessage(error)}`, { cause: error });
  }
}

async function readAttachments(reader: SnapshotReader): Promise<Blob[]> {
  const files: Blob[][] = [];
  for await (const body of reader.recordsBeforeChunks()) {
    if (body.case !== "filePart") continue;
    const { attachment, data } = body.value;
    checkState(attachment <= files.length, "the number of a file");
    (files[attachment] ??= []).push(new Blob([data as Uint8Array<ArrayBuffer>]));
  }
  return files.map((parts) => new Blob(parts));
}

/** `pagerPort` leads to a worker that runs src/state/pager-worker.ts. */
export async function restoreSnapshot(builder: Builder, file: string | Blob, pagerPort: MessagePort): Promise<void> {
  const pager = wrap<PagerService>(pagerPort);
  const reader = await SnapshotReader.open(file, workerHost.openFile);
  try {
    const { header } = reader;
    const { blueprint, choices } = await plan(builder, { header, attachments: await readAttachments(reader), snapshot: { file, reader } });
    const place = typeof file === "string" && !isUrl(file) ? file : undefined;
    checkGrants({ ...blueprint.settings, hasBuiltGuest: blueprint.boot.guest !== undefined }, header.grants, place, choices);
    const state = await reader.state();
    const machine = await builder.build(blueprint, (memory) => pager.fill(memory));
    const { hardware, partition } = machine;
    const driveReverts = await new RestoredDrives(hardware.need(storage), header, blueprint.settings.disks, choices).load(reader, state);
    for await (const body of reader.recordsAfterChunks()) if (body.case === "pages") applyPages(partition.memory, body.value);
    await restoreState(machine, state);
    const reverts = [...driveReverts, ...hardware.all.flatMap((device) => device.checkFiles?.(choices.revert ?? false) ?? [])];
    // Only now has the snapshot proved good, so only now may it write over a file.
    for (const revert of reverts) await revert();
    for (const device of hardware.all) device.copied?.();
    await machine.proceed({
      crash: state.crash && restoreCrash(state.crash),
      whenLoaded: () => pager.loadAll(),
      async onRun() {
        for (const device of hardware.all) await device.copyRuns?.(choices.keepClock ?? false);
      },
    });
  } finally {
    await reader.close();
  }
}

async function receiveRecords(link: MigrationLink, { partition }: Blank, drives: RestoredDrives): Promise<State> {
  for (;;) {
    const { record } = await link.receive("record");
    const { body } = decodeState(RecordSchema, record);
    if (body.case === "pages") applyPages(partition.memory, body.value);
    else if (body.case === "sectors") drives.apply(body.value);
    link.send({ type: "taken" });
    if (body.case === "state") return body.value;
    freeBuffer(record);
  }
}

/** The target of a live migration. `abandon` must close whatever has been built. */
export async function receiveMigration(builder: Builder, port: MessagePort, abandon: () => Promise<void>): Promise<void> {
  const link = new MigrationLink(port, "source");
  try {
    if (builder.choices.revert || builder.choices.discard)
      throw new ConfigError("revert and discard are for a snapshot, not for a migration");
    const offer = await link.receive("offer");
    const header = acceptHeader(decodeState(HeaderSchema, offer.header));
    const { blueprint, choices } = await plan(builder, { header, attachments: offer.attachments });
    const machine = await builder.build(blueprint);
    const drives = new RestoredDrives(machine.hardware.need(storage), header, blueprint.settings.disks, choices);
    await drives.openShared();
    link.send({ type: "ready" });
    const state = await receiveRecords(link, machine, drives);
    await drives.takeOver();
    await restoreState(machine, state);
    link.send({ type: "restored" });
    await link.receive("commit");
    const running = machine.proceed({ paused: state.paused });
    link.close(undefined, { type: "running" });
    await running;
  } catch (error) {
    // Close the files first, because the source opens them again as soon as it hears of the failure.
    await abandon().catch(() => undefined);
    link.close(error);
    throw error;
  }
}
