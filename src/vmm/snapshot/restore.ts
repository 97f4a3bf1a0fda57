// Builds a machine from a snapshot, or from a migration's records.

import { wrap } from "comlink";
import { workerHost } from "#worker-host";
import { ConfigError, errorMessage } from "../../base/errors.ts";
import { freeBuffer } from "../../base/free.ts";
import { checkState, decodeState, SavedStateError } from "../../base/saved-state.ts";
import { isUrl } from "../../disk/spec.ts";
import { MigrationLink } from "../../state/migration-link.ts";
import { applyPages } from "../../state/pages.ts";
import { checkFeatures } from "../../state/snapshot-format.ts";
import { SnapshotReader } from "../../state/snapshot-reader.ts";
import { type Header, HeaderSchema, RecordSchema, type State } from "../../state/snapshot_pb.ts";
import type { PagerService } from "../../state/pager-worker.ts";
import type { VmmConfig, VmmEvents } from "../protocol.ts";
import type { Original } from "./capture.ts";
import { checkGrants } from "./grants.ts";
import type { RestoreConfig } from "../../config/restore-options.ts";
import { followMovedPaths } from "./paths.ts";
import { RestoredDrives } from "./restored-drives.ts";
import { matchOptions } from "./restored-options.ts";
import { openSavedStore } from "./restored-store.ts";
import { type Description, restoredConfig } from "./saved-config.ts";

/** A machine that has been built, but has neither booted nor been restored. */
export interface Blank extends Pick<Original, "partition" | "hardware"> {
  /** Lets the restored guest go on. `whenLoaded` resolves once all of its memory is there. */
  proceed(paused: boolean, whenLoaded?: () => Promise<void>, keepClock?: boolean): Promise<void>;
}

export interface Builder {
  readonly events: VmmEvents;
  readonly options: RestoreConfig;
  /** `onMemory` runs beside the rest of the building, and that waits for it. */
  build(config: VmmConfig, onMemory?: (memory: WebAssembly.Memory) => Promise<void>): Promise<Blank>;
}

/** A saved machine, and the configuration that it gets with the user's options. Nothing is open yet. */
interface Plan {
  header: Header;
  options: RestoreConfig;
  config: VmmConfig;
}

async function planOf({ events, options: given }: Builder, description: Description): Promise<Plan> {
  const { header } = description;
  followMovedPaths(header);
  const options = matchOptions(header, given);
  return { header, options, config: await restoredConfig(description, options, events) };
}

class Restoration {
  readonly machine: Blank;
  readonly drives: RestoredDrives;
  readonly #config: VmmConfig;
  readonly #events: VmmEvents;

  static async begin(builder: Builder, { header, config, options }: Plan, onMemory?: (memory: WebAssembly.Memory) => Promise<void>): Promise<Restoration> {
    const machine = await builder.build(config, onMemory);
    await machine.hardware.shares.open(config.shares, { takeOver: true });
    return new Restoration(machine, new RestoredDrives(machine.hardware.storage, header, config.disks, options), config, builder.events);
  }

  private constructor(machine: Blank, drives: RestoredDrives, config: VmmConfig, events: VmmEvents) {
    this.machine = machine;
    this.drives = drives;
    this.#config = config;
    this.#events = events;
  }

  /** A bus comes first in the list of devices, and is restored after the devices that are on it. */
  async finish(state: State, copy: boolean): Promise<void> {
    const { partition, hardware } = this.machine;
    const unknown = Object.keys(state.devices).find((name) => !Object.hasOwn(hardware.devices, name) || !hardware.devices[name]!.restore);
    if (unknown) throw new SavedStateError(`the saved machine has a device that this version of tabvisor lacks: ${unknown}`);
    try {
      partition.restore(state.partition);
      for (const [name, device] of Object.entries(hardware.devices).toReversed()) {
        const saved = state.devices[name];
        if (saved) await device.restore?.(saved);
      }
    } catch (error) {
      throw error instanceof ConfigError ? error : new SavedStateError(`the saved state cannot be restored: ${errorMessage(error)}`, { cause: error });
    }
    if (copy) hardware.generationId.renew();
    const { guest, shares, cpu } = this.#config;
    await this.#events.restoreOwner({ state: state.owner, guest, shares, cpu, copy });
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
    const plan = await planOf(builder, { header: reader.header, attachments: await readAttachments(reader), snapshot: { file, reader } });
    checkGrants(plan.config, plan.header.grants, typeof file === "string" && !isUrl(file) ? file : undefined, plan.options);
    const state = await reader.state();
    const restoration = await Restoration.begin(builder, plan, (memory) => pager.fill(memory));
    const reverts = await restoration.drives.load(reader, state);
    const checkStore = await openSavedStore(restoration.machine.hardware.uefi, plan.config, plan.options);
    for await (const body of reader.recordsAfterChunks()) if (body.case === "pages") applyPages(restoration.machine.partition.memory, body.value);
    await restoration.finish(state, true);
    for (const revert of [...reverts, checkStore()]) await revert?.();
    await restoration.machine.proceed(false, () => pager.loadAll(), plan.options.keepClock);
  } finally {
    await reader.close();
  }
}

async function receiveRecords(link: MigrationLink, restoration: Restoration): Promise<State> {
  for (;;) {
    const { record } = await link.receive("record");
    const { body } = decodeState(RecordSchema, record);
    if (body.case === "pages") applyPages(restoration.machine.partition.memory, body.value);
    else if (body.case === "sectors") restoration.drives.apply(body.value);
    link.send({ type: "taken" });
    if (body.case === "state") return body.value;
    freeBuffer(record);
  }
}

/** The target of a live migration. `abandon` must close whatever has been built. */
export async function receiveMigration(builder: Builder, port: MessagePort, abandon: () => Promise<void>): Promise<void> {
  const link = new MigrationLink(port, "source");
  try {
    if (builder.options.revert || builder.options.discard) throw new ConfigError("revert and discard are for a snapshot, not for a migration");
    const offer = await link.receive("offer");
    const header = decodeState(HeaderSchema, offer.header);
    checkFeatures(header);
    const restoration = await Restoration.begin(builder, await planOf(builder, { header, attachments: offer.attachments }));
    await restoration.drives.openShared();
    link.send({ type: "ready" });
    const state = await receiveRecords(link, restoration);
    await restoration.drives.takeOver();
    await restoration.machine.hardware.uefi?.useBootDiskStore(header.boot.case === "guest");
    await restoration.finish(state, false);
    link.send({ type: "restored" });
    await link.receive("commit");
    const running = restoration.machine.proceed(state.paused);
    link.close(undefined, { type: "running" });
    await running;
  } catch (error) {
    // The source takes its files back as soon as it hears.
    await abandon().catch(() => undefined);
    link.close(error);
    throw error;
  }
}
