import { create } from "@bufbuild/protobuf";
import fc from "fast-check";
import { expect, test } from "vitest";
import { lz4Bound, LZ4_SLACK, packLz4Block, unpackLz4Block } from "../base/lz4.ts";
import { decodeState, SavedStateError } from "../base/saved-state.ts";
import { MiB } from "../base/size.ts";
import { concatBytes } from "../base/wire.ts";
import { BlobSink } from "../disk/convert/blob-sink.ts";
import { OverlayDisk } from "../disk/layers/overlay-disk.ts";
import { GuestMemory } from "../memory/guest-memory.ts";
import { createPacker, keeping, unpackData } from "./data.ts";
import { resetUsage } from "../memory/usage.ts";
import { applyPages, PageTracker } from "./pages.ts";
import { encodeRecord } from "./record.ts";
import { applySectors, SectorTracker } from "./sectors.ts";
import { SnapshotReader } from "./snapshot-reader.ts";
import { SnapshotWriter } from "./snapshot-writer.ts";
import { HeaderSchema, RecordSchema, StateSchema } from "./snapshot_pb.ts";
import { summarize } from "../vmm/snapshot/summary.ts";

const SIZE = 5 * MiB;
/** Rounds of fills, in sectors. A value of zero is a discard on a disk. */
const rounds = fc.array(
  fc.array(fc.record({ at: fc.nat(5000), count: fc.integer({ min: 1, max: 5000 }), value: fc.nat(2) }), { maxLength: 4 }),
  { maxLength: 4 },
);

test("LZ4 gives back what it packed", () => {
  const runs = fc.array(fc.tuple(fc.uint8Array({ maxLength: 300 }), fc.nat(300)));
  const property = fc.property(runs, (parts) => {
    const input = Buffer.concat(parts.flatMap(([bytes, times]) => Array(times).fill(bytes)));
    const packed = new Uint8Array(lz4Bound(input.length));
    const output = Buffer.alloc(input.length + LZ4_SLACK);
    const length = unpackLz4Block(packed.subarray(0, packLz4Block(input, packed)), output, 0);
    return output.subarray(0, length).equals(input);
  });
  fc.assert(property, { seed: 1, numRuns: 200 });
});

test.each([false, true])("data that is kept outlasts the packer's later work, with compression %s", (compress) => {
  const pack = keeping(createPacker(compress));
  const kept = [1, 2, 3].map((value) => pack(4096, (bytes) => bytes.fill(value)));
  expect(kept.map((data) => [...new Set(unpackData(data, 4096))])).toEqual([[1], [2], [3]]);
});

test("a record that is encoded in parts is the message that the schema describes", () => {
  const bytes = fc.uint8Array({ maxLength: 300, size: "max" });
  const data = fc.option(fc.record({ encoding: fc.record({ case: fc.constantFrom("plain", "lz4"), value: bytes }) }), { nil: undefined });
  const extents = fc.array(fc.record({ offset: fc.bigInt(0n, 2n ** 60n), length: fc.bigInt(0n, 2n ** 30n), zero: fc.boolean() }));
  const bodies = fc.oneof(
    fc.record({
      case: fc.constant("pages"),
      value: fc.record({ gpa: fc.bigInt(0n, 2n ** 40n), present: fc.uint8Array(), zeroed: fc.uint8Array(), data }),
    }),
    fc.record({ case: fc.constant("sectors"), value: fc.record({ lun: fc.nat(63), extents, data }) }),
    fc.record({ case: fc.constant("filePart"), value: fc.record({ attachment: fc.nat(9), data: bytes }) }),
  );
  const property = fc.property(bodies, (body) => {
    expect(decodeState(RecordSchema, concatBytes(encodeRecord(body)))).toEqual(create(RecordSchema, { body }));
  });
  fc.assert(property, { seed: 7, numRuns: 200 });
});

test("a copy of memory catches up with each round of changes, even if the machine is reset in one", () => {
  const property = fc.property(rounds, fc.boolean(), fc.nat(3), (changes, compress, resetRound) => {
    const [memory, copy] = [GuestMemory.allocate(SIZE), GuestMemory.allocate(SIZE)];
    const tracker = new PageTracker(memory);
    for (const round of changes) {
      for (const { at, count, value } of round) memory.fill(at * 512, value, count * 512);
      if (round === changes[resetRound]) resetUsage(memory.shared);
      tracker.collect();
      for (const pages of tracker.take(createPacker(compress))) applyPages(copy, pages);
    }
    tracker.collect();
    return (changes.length === 0 || tracker.pendingBytes === 0) && Buffer.from(copy.readBytes(0, SIZE)).equals(memory.readBytes(0, SIZE));
  });
  fc.assert(property, { seed: 1, numRuns: 25 });
});

test("a copy of a layer catches up with each round of writes and discards, with a base or without", () => {
  const blank = () => OverlayDisk.empty(512, SIZE / 512);
  const base = blank();
  base.write(0, [new Uint8Array(SIZE).fill(9)]);
  const contentOf = (disk: OverlayDisk) => {
    const bytes = Buffer.alloc(SIZE);
    void disk.read(0, [bytes]);
    return bytes;
  };
  const property = fc.property(rounds, fc.boolean(), (changes, layered) => {
    const [disk, copy] = [0, 1].map(() => (layered ? OverlayDisk.inMemory(base) : blank())) as [OverlayDisk, OverlayDisk];
    const tracker = new SectorTracker(0, disk);
    for (const round of changes) {
      for (const { at, count, value } of round) {
        if (value) disk.write(at, [new Uint8Array(count * 512).fill(value)]);
        else disk.discard(at, count);
      }
      tracker.collect();
      for (const sectors of tracker.take(createPacker(true))) applySectors(copy, sectors);
    }
    return contentOf(copy).equals(contentOf(disk));
  });
  fc.assert(property, { seed: 1, numRuns: 25 });
});

test("a change to any byte of a snapshot is noticed, and so is a cut at any place", async () => {
  const memory = GuestMemory.allocate(SIZE);
  memory.fill(0x1000, 1, 10);
  memory.fill(3 * MiB, 2, 10);
  const tracker = new PageTracker(memory);
  tracker.collect();
  const sink = new BlobSink();
  const writer = new SnapshotWriter(sink);
  await writer.begin(create(HeaderSchema, { cmdline: "quiet", memory: BigInt(128 * MiB) }));
  await writer.writeChunks(tracker.take(createPacker(true)));
  await writer.finish(create(StateSchema, { partition: Uint8Array.of(1) }));
  const bytes = new Uint8Array(await sink.toBlob().arrayBuffer());
  const check = async (content: Uint8Array) => summarize(await SnapshotReader.open(new Blob([content]), () => Promise.reject()));

  expect(await check(bytes)).toMatchObject({ cmdline: "quiet", usedMemory: 8192 });
  for (let at = 0; at < bytes.length; at++) {
    await expect(check(bytes.with(at, bytes[at]! ^ 0x80))).rejects.toThrow(SavedStateError);
    await expect(check(bytes.subarray(0, at))).rejects.toThrow(SavedStateError);
  }
});
