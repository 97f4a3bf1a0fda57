// Builds a machine from a snapshot, or from a migration's records.

import { wrap } from "comlink";
import { workerHost } from "#worker-host";
import { ConfigError, errorMessage } from "../../base/errors.ts";
import { freeBuffer } from "../../base/free.ts";
import { checkState, decodeState, SavedStateError } from "../../base/saved-state.ts";
import { MigrationLink } from "../../state/migration-link.ts";
import { applyPages } from "../../state/pages.ts";
import { checkFeatures } from "../../state/snapshot-format.ts";
import { SnapshotReader } from "../../state/snapshot-reader.ts";
import { HeaderSchema, type Record, RecordSchema, type State } from "../../state/snapshot_pb.ts";
import type { PagerService } from "../pager-worker.ts";
import type { VmmConfig, VmmEvents } from "../protocol.ts";
import type { Original } from "./capture.ts";
import type { RestoreConfig } from "./options.ts";
import { RestoredDrives } from "./restored-drives.ts";
import { type Description, restoredConfig } from "./saved-config.ts";

/** A machine that has been built, but has neither booted nor been restored. */
export interface Blank extends Pick<Original, "partition" | "hardware"> {
  /** Lets the restored guest go on. `whenLoaded` resolves once all of its memory is there. */
  proceed(paused: boolean, whenLoaded?: () => Promise<void>): Promise<void>;
}

export interface Builder {
  readonly events: VmmEvents;
  readonly options: RestoreConfig;
  /** `onMemory` runs beside the rest of the building, and that waits for it. */
  build(config: VmmConfig, onMemory?: (memory: WebAssembly.Memory) => Promise<void>): Promise<Blank>;
}

class Restoration {
  readonly machine: Blank;
  readonly drives: RestoredDrives;
  readonly #config: VmmConfig;
  readonly #events: VmmEvents;

  static async begin(builder: Builder, description: Description, onMemory?: (memory: WebAssembly.Memory) => Promise<void>): Promise<Restoration> {
    const config = await restoredConfig(description, builder.options, builder.events);
    const restoration = new Restoration(await builder.build(config, onMemory), description, config, builder.events);
    await restoration.drives.openShared();
    await restoration.machine.hardware.shares.open(config.shares, { takeOver: true });
    return restoration;
  }

  private constructor(machine: Blank, { header }: Description, config: VmmConfig, events: VmmEvents) {
    this.machine = machine;
    this.drives = new RestoredDrives(machine.hardware.storage, header.drives, config.disks);
    this.#config = config;
    this.#events = events;
  }

  apply(body: Record["body"]): void {
    if (body.case === "pages") applyPages(this.machine.partition.memory, body.value);
    else if (body.case === "sectors") this.drives.apply(body.value);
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

/** `pagerPort` leads to a worker that runs src/machine/pager-worker.ts. */
export async function restoreSnapshot(builder: Builder, file: string | Blob, pagerPort: MessagePort): Promise<void> {
  const pager = wrap<PagerService>(pagerPort);
  const reader = await SnapshotReader.open(file, workerHost.openFile);
  try {
    const description = { header: reader.header, attachments: await readAttachments(reader), snapshot: { file, reader } };
    const state = await reader.state();
    const restoration = await Restoration.begin(builder, description, (memory) => pager.fill(memory));
    await restoration.drives.openWritten(state);
    for await (const body of reader.recordsAfterChunks()) restoration.apply(body);
    await restoration.finish(state, true);
    await restoration.machine.proceed(false, () => pager.loadAll());
  } finally {
    await reader.close();
  }
}

async function receiveRecords(link: MigrationLink, restoration: Restoration): Promise<State> {
  for (;;) {
    const { record } = await link.receive("record");
    const { body } = decodeState(RecordSchema, record);
    restoration.apply(body);
    link.send({ type: "taken" });
    if (body.case === "state") return body.value;
    freeBuffer(record);
  }
}

/** The target of a live migration. `abandon` must close whatever has been built. */
export async function receiveMigration(builder: Builder, port: MessagePort, abandon: () => Promise<void>): Promise<void> {
  const link = new MigrationLink(port, "source");
  try {
    const offer = await link.receive("offer");
    const header = decodeState(HeaderSchema, offer.header);
    checkFeatures(header);
    const restoration = await Restoration.begin(builder, { header, attachments: offer.attachments });
    link.send({ type: "ready" });
    const state = await receiveRecords(link, restoration);
    await restoration.drives.openWritten(state);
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
