// For tests of snapshots with a guest that only echoes.
import { create } from "@bufbuild/protobuf";
import { expect, onTestFinished } from "vitest";
import { ConfigError, Machine, type MachineOptions } from "tabvisor";
import { BlobSink } from "../../src/disk/convert/blob-sink.ts";
import { host } from "../../src/host/node.ts";
import { SnapshotReader } from "../../src/state/snapshot-reader.ts";
import { SnapshotWriter } from "../../src/state/snapshot-writer.ts";
import { type Header, type State, StateSchema } from "../../src/state/snapshot_pb.ts";
import { ECHO, tinyGuest } from "./tiny-guests.ts";

export const ECHOING = { kernel: tinyGuest(ECHO), memory: "128M" };

export async function tracked(starting: Promise<Machine>) {
  const vm = await starting;
  onTestFinished(() => vm.stop());
  return vm;
}

export const start = (options: MachineOptions = {}) => tracked(Machine.start({ ...ECHOING, ...options }));

export const content = async (vm: Machine, lun: number) => Buffer.from(await (await vm.disks.export(lun, { format: "raw" })).arrayBuffer());

export async function expectAlive(vm: Machine) {
  const word = crypto.randomUUID();
  await vm.console.write(word);
  await vm.console.waitFor(word);
}

export async function refusal(snapshot: Blob | Uint8Array | string, options = {}) {
  const error = await tracked(Machine.restore(snapshot, options)).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(ConfigError);
  return error.message;
}

/** The same snapshot, as another version might have written it. */
export async function rewritten(snapshot: Blob, change: (header: Header, state: State) => void) {
  const reader = await SnapshotReader.open(snapshot, host.openFile);
  const state = create(StateSchema, await reader.state());
  change(reader.header, state);
  const sink = new BlobSink();
  const writer = new SnapshotWriter(sink);
  await writer.begin(reader.header);
  for await (const body of reader.recordsBeforeChunks()) if (body.case !== "header") await writer.write(body);
  await writer.writeChunks(await Promise.all(reader.index.chunks.map((chunk) => reader.chunk(chunk))));
  await writer.write({ case: undefined });
  for (const { lun } of reader.index.drives) await writer.writeDrive(lun, reader.sectors(lun));
  await writer.finish(state);
  return sink.toBlob();
}
