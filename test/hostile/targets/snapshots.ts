// Snapshots with one record damaged and the checksums put right: summarized, and restored into a machine on this thread.

import { readFileSync } from "node:fs";
import { ConfigError } from "../../../src/base/errors.ts";
import { query } from "../../../src/base/inspect.ts";
import { decodeState, encodeState } from "../../../src/base/saved-state.ts";
import { host } from "../../../src/host/node.ts";
import { prepareBoot } from "../../../src/vmm/boot.ts";
import type { VmmEvents } from "../../../src/vmm/protocol.ts";
import { type Builder, restoreSnapshot } from "../../../src/vmm/snapshot/restore.ts";
import { Vmm } from "../../../src/vmm/vmm.ts";
import { machineLayout } from "../../../src/memory/layout.ts";
import { serveProcessor } from "../../../src/hv/worker/runner.ts";
import { checksumOf, Frame, Preamble, Trailer } from "../../../src/state/snapshot-format.ts";
import { SnapshotPager } from "../../../src/state/snapshot-pager.ts";
import { SnapshotReader } from "../../../src/state/snapshot-reader.ts";
import { type Index, RecordSchema } from "../../../src/state/snapshot_pb.ts";
import { summarize } from "../../../src/vmm/snapshot/summary.ts";
import type { Random } from "../../cpu/random.ts";
import { mutateState } from "../mutate-state.ts";
import { mutate } from "../mutate.ts";
import { attempt, type Target } from "../target.ts";
import { bootFilesOf } from "../../../src/vmm/blueprint.ts";

const ORIGINAL = readFileSync(new URL("../../fixtures/version-1.tabvisor", import.meta.url));
const cpuWasm = new Uint8Array(readFileSync(host.cpuLocation()));

/** By position. The last is the index. */
const RECORDS = new Map<number, Uint8Array>();
for (let at = Preamble.size; at < ORIGINAL.length - Trailer.size; at += Frame.size + RECORDS.get(at)!.length) {
  RECORDS.set(at, ORIGINAL.subarray(at + Frame.size, at + Frame.size + Frame.read(ORIGINAL, at).length));
}
const POSITIONS = [...RECORDS.keys()];

function movedIndex(record: Uint8Array, moved: (position: bigint) => bigint): Uint8Array {
  const { chunks, chunksStart, chunksEnd, statePosition } = decodeState(RecordSchema, record).body.value as Index;
  const places = { chunksStart: moved(chunksStart), chunksEnd: moved(chunksEnd), statePosition: moved(statePosition) };
  const value = { ...places, chunks: chunks.map(({ gpa, pages, position }) => ({ gpa, pages, position: moved(position) })) };
  return encodeState(RecordSchema, { body: { case: "index", value } });
}

function damaged(random: Random): Blob {
  if (random.oneIn(20)) return new Blob([mutate(random, ORIGINAL, [0, 8, ...POSITIONS, ORIGINAL.length - 16, ORIGINAL.length - 8])]);
  // The header and the state have most of the fields.
  const victim = random.pick([POSITIONS[0], POSITIONS.at(-2), POSITIONS.at(-2), random.pick(POSITIONS), random.pick(POSITIONS)]);
  const parts: Uint8Array[] = [ORIGINAL.subarray(0, Preamble.size)];
  const moves = new Map<bigint, bigint>();
  let at = Preamble.size;
  for (const [position, original] of RECORDS) {
    moves.set(BigInt(position), BigInt(at));
    const whole = position === POSITIONS.at(-1) ? movedIndex(original, (old) => moves.get(old)!) : original;
    const record = position === victim ? mutateState(random, whole) : whole;
    parts.push(Frame.encode({ length: record.length, checksum: checksumOf([record], at) }), record);
    at += Frame.size + record.length;
  }
  const { indexPosition, mark } = Trailer.read(ORIGINAL, ORIGINAL.length - Trailer.size);
  return new Blob([Buffer.concat([...parts, Trailer.encode({ indexPosition: moves.get(indexPosition), mark })])]);
}

/** Stands in for the owner's thread: whatever is called on it, at any depth, does nothing. It gives no PCI devices. */
const anything = new Proxy(async () => {}, {
  get: (_, name) => (name === "then" ? undefined : name === "connectGiven" ? async () => [] : anything),
});

/** The processor is set up but never run, since that would block this thread. */
async function restore(file: Blob): Promise<void> {
  const [processor, unusedPager] = [new MessageChannel(), new MessageChannel()];
  serveProcessor(processor.port2);
  const events = anything as VmmEvents;
  let vmm: Vmm | undefined;
  let closePartition = () => {};
  const build: Builder["build"] = async (blueprint) => {
    // A real machine's workers end with it. Here nothing would stop the wait loop of one that fails halfway.
    await prepareBoot(await bootFilesOf(blueprint), blueprint.settings.cmdline, { layout: machineLayout(blueprint.settings.memory) });
    vmm = await Vmm.create(blueprint, { events, processor: processor.port1 });
    const { partition, hardware } = vmm;
    closePartition = () => partition.close();
    await new SnapshotPager(partition.memory.shared, await SnapshotReader.open(file, host.openFile)).loadAll();
    return { partition, hardware, proceed: () => vmm.proceed(true) };
  };
  try {
    const choices = { settings: { cpu: "interpreter" }, disks: [], shares: [] } as const;
    await restoreSnapshot({ library: events, cpuWasm, choices, build }, file, unusedPager.port1);
    query(vmm);
  } finally {
    await vmm?.close();
    closePartition();
    for (const { port1 } of [processor, unusedPager]) port1.close();
  }
}

export default {
  cases: 3000,
  reaches: ["summary accepted", "summary refused", "restore accepted", "restore refused"],
  prepare: () => async (random, tally) => {
    const file = damaged(random);
    if (random.oneIn(5)) tally(`restore ${await attempt(() => restore(file), [ConfigError])}`);
    else
      tally(
        `summary ${await attempt(async () => JSON.stringify(await summarize(await SnapshotReader.open(file, host.openFile))), [ConfigError])}`,
      );
  },
} satisfies Target;
