import { expect, test, vi } from "vitest";
import { OverlayDisk } from "../../disk/layers/overlay-disk.ts";
import { noise, readDisk, SlowDisk } from "../../disk/testing/fakes.ts";
import { tick, words } from "../../vmbus/testing/fake-guest.ts";
import { CC, CSTS, DATA, ENABLED, FakeNvme, REGISTERS } from "./testing/fake-nvme.ts";

const [FLUSH, WRITE, READ, WRITE_ZEROES, DATASET] = [0, 1, 2, 8, 9];
const [DELETE_SUBMISSIONS, GET_LOG, DELETE_COMPLETIONS, IDENTIFY, ABORT, SET_FEATURES, GET_FEATURES, EVENT] = [0, 2, 4, 6, 8, 9, 10, 12];
const CONTENT = noise(2 * 1024 * 1024);
const CHANGED = 0x4_0002;

const blocks = (first: number, count: number, flags = 0) => ({ namespace: 1, words: [first, 0, (count - 1) | flags] });
const inMemory = (sectors = 64) => OverlayDisk.empty(512, sectors, false);

async function start(...more) {
  const disk = new SlowDisk(CONTENT);
  const flush = vi.spyOn(disk, "flush");
  const nvme = await new FakeNvme().start([disk, ...more]);
  return { nvme, disk, flush, memory: nvme.platform.memory };
}

async function activeIds(nvme: FakeNvme) {
  await nvme.admin.run(IDENTIFY, { words: [2] });
  return [...new Uint32Array(new Uint8Array(nvme.bytes(DATA, 4096)).buffer)].filter(Boolean);
}

async function logPage(nvme: FakeNvme, page: number) {
  expect(await nvme.admin.status(GET_LOG, { words: [page | (127 << 16)] })).toBe(0);
  return nvme.bytes(DATA, 512);
}

test("Identify describes the controller and each namespace", async () => {
  const { nvme } = await start(OverlayDisk.empty(4096, 10, true));
  await nvme.admin.run(IDENTIFY, { words: [1] });
  const controller = nvme.bytes(DATA, 4096);
  expect(controller.toString("latin1", 24, 64).trim()).toBe("tabvisor NVMe disk");
  expect([controller[77], controller[259], controller.readUInt16LE(512), controller.readUInt32LE(516), controller[525]]).toEqual([
    8, 3, 0x4466, 1024, 7,
  ]);
  expect(controller.toString("latin1", 768, 772)).toBe("nqn.");
  expect(await activeIds(nvme)).toEqual([1, 2]);
  await nvme.admin.run(IDENTIFY, { namespace: 2, words: [0] });
  const namespace = nvme.bytes(DATA, 4096);
  expect([namespace.readUInt32LE(0), namespace[99], namespace[127], namespace[130]]).toEqual([10, 1, 2, 12]);
  expect(await nvme.io.status(WRITE, { ...blocks(0, 1), namespace: 2 })).toBe(0x20);
});

test("a megabyte moves through a PRP list that goes on in a second page", async () => {
  const { nvme, memory, disk } = await start();
  const pages = Array.from({ length: 257 }, (_, index) => 0x100_0000 - index * 0x2000);
  const entries = (addresses: number[]) => words(...addresses.flatMap((address) => [address, 0]));
  memory.write(DATA + 4096 - 24, entries([pages[1], pages[2], DATA + 0x3000]));
  memory.write(DATA + 0x3000, entries(pages.slice(3)));
  const data = { prp1: pages[0] + 1024, prp2: DATA + 4096 - 24 };
  expect(await nvme.io.status(READ, { ...blocks(3, 2048), ...data })).toBe(0);
  const wanted = Buffer.from(CONTENT.subarray(1536, 1536 + 2 ** 20));
  expect(
    Buffer.concat(pages.map((page) => nvme.bytes(page, 4096)))
      .subarray(1024, -3072)
      .equals(wanted),
  ).toBe(true);
  expect(await nvme.io.status(WRITE, { ...blocks(2048, 2048), ...data })).toBe(0);
  expect((await readDisk(disk, 2 ** 20)).equals(wanted)).toBe(true);
  expect(nvme.platform.interrupts.at(-1)).toEqual({ vp: 1, vector: 0x41 });
});

test.for([
  ["past the end", READ, blocks(4095, 2), 0x80],
  ["too long", READ, blocks(0, 2049), 0x02],
  ["for no namespace", READ, { ...blocks(0, 1), namespace: 9 }, 0x0b],
  ["with a second page that has an offset", READ, { ...blocks(0, 16), prp2: DATA + 8 }, 0x13],
  ["outside memory", WRITE, { ...blocks(0, 1), prp1: 2 ** 40 }, 0x04],
  ["with an unknown opcode", 0x7f, blocks(0, 1), 0x01],
] as const)("a command %s is refused, and the next one works", async ([, opcode, fields, status]) => {
  const { nvme, disk } = await start();
  expect([await nvme.io.status(opcode, fields), await nvme.io.status(READ, blocks(0, 1))]).toEqual([status, 0]);
  expect(disk.file.bytes.equals(CONTENT)).toBe(true);
});

test("Flush, FUA, a write without the cache and a shutdown each flush the disk", async () => {
  const { nvme, flush } = await start();
  const flushesOf = async (action) => (flush.mockClear(), await action(), flush.mock.calls.length);
  expect(await flushesOf(() => nvme.io.run(WRITE, blocks(0, 1)))).toBe(0);
  expect(await flushesOf(() => nvme.io.run(FLUSH, { namespace: 1 }))).toBe(1);
  expect(await flushesOf(() => nvme.io.run(FLUSH, { namespace: 0xffff_ffff }))).toBe(1);
  expect(await flushesOf(() => nvme.io.run(WRITE, blocks(0, 1, 1 << 30)))).toBe(1);
  expect(await flushesOf(() => nvme.admin.run(SET_FEATURES, { words: [6, 0] }))).toBe(1);
  expect(await flushesOf(() => nvme.io.run(WRITE, blocks(0, 1)))).toBe(1);
  expect(await flushesOf(() => (nvme.pci.write(CC, ENABLED | 0x4000), tick()))).toBe(1);
  expect(await nvme.pci.read(CSTS)).toBe(0x9);
});

test("a flush that fails is an error, and is reported as a loss", async () => {
  const { nvme, disk } = await start();
  const onFailure = (nvme.namespaces[0].unit.onWriteFailure = vi.fn());
  disk.file.flushError = new Error("the disk is full");
  expect(await nvme.io.status(WRITE, blocks(0, 1, 1 << 30))).toBe(0x06);
  expect(onFailure).toHaveBeenCalledOnce();
});

test("Write Zeroes and Deallocate clear just their blocks", async () => {
  const layer = OverlayDisk.inMemory(new SlowDisk(CONTENT));
  const { nvme, disk, memory } = await start(layer);
  expect(await nvme.io.status(WRITE_ZEROES, blocks(1, 3000))).toBe(0);
  expect((await readDisk(disk)).equals(Buffer.from(CONTENT).fill(0, 512, 3001 * 512))).toBe(true);
  memory.write(DATA, words(0, 2, 8, 0, 0, 1, 4096, 0));
  expect(await nvme.io.status(DATASET, { namespace: 2, words: [1, 4] })).toBe(0x80);
  expect(await nvme.io.status(DATASET, { namespace: 2, words: [0, 4] })).toBe(0);
  expect((await readDisk(layer)).equals(Buffer.from(CONTENT).fill(0, 4096, 5120))).toBe(true);
});

test("completions wait while their queue is full, and none is lost", async () => {
  const { nvme } = await start(inMemory());
  const small = await nvme.createQueues(2, 2);
  const ids = Array.from({ length: 3 }, () => small.submit(READ, { ...blocks(0, 1), namespace: 2 }));
  expect([small.take(), small.take(), small.take(), small.take()].map((completion) => completion?.id)).toEqual([...ids, undefined]);
});

test("injected faults show in the statuses and the logs, and Abort ends a silenced command", async () => {
  const { nvme } = await start();
  nvme.namespaces[0].faults = { errors: [{ sector: 5, count: 1 }] };
  expect([await nvme.io.status(WRITE, blocks(5, 1)), await nvme.io.status(READ, blocks(0, 8))]).toEqual([0x280, 0x281]);
  const latest = await logPage(nvme, 1);
  expect([latest.readUInt32LE(0), latest.readUInt32LE(16), latest.readUInt32LE(24)]).toEqual([2, 5, 1]);
  nvme.namespaces[0].faults = { dropCompletions: 1 };
  const id = nvme.io.submit(READ, blocks(0, 1));
  await tick();
  expect(nvme.io.take()).toBeUndefined();
  const abort = async () => (await nvme.admin.run(ABORT, { words: [1 | (id << 16)] })).result;
  expect([await abort(), await nvme.io.next(), await abort()]).toEqual([0, { id, status: 0x07, result: 0 }, 1]);
  await nvme.io.run(READ, blocks(0, 8));
  const health = await logPage(nvme, 2);
  expect([32, 64, 160].map((offset) => health.readUInt32LE(offset))).toEqual([1, 1, 2]);
});

test("a reset ends only when the disk has let go of guest memory, and completes nothing", async () => {
  const { nvme, disk } = await start();
  disk.paused = true;
  const { io } = nvme;
  io.submit(READ, blocks(0, 1));
  await tick();
  nvme.pci.write(CC, 0);
  await tick();
  expect(await nvme.pci.read(CSTS)).toBe(1);
  disk.resume();
  await tick();
  expect([await nvme.pci.read(CSTS), io.take()]).toEqual([0, undefined]);
  await nvme.enable();
  expect(await nvme.io.status(READ, blocks(0, 1))).toBe(0);
});

test("a queue is deleted only after its commands, and its completion queue only after it", async () => {
  const { nvme, disk } = await start();
  disk.paused = true;
  nvme.io.submit(WRITE, blocks(0, 1));
  expect(await nvme.admin.status(DELETE_COMPLETIONS, { words: [1] })).toBe(0x10c);
  nvme.admin.submit(DELETE_SUBMISSIONS, { words: [1] });
  await tick();
  expect(nvme.admin.take()).toBeUndefined();
  disk.resume();
  expect([(await nvme.admin.next()).status, nvme.io.take().status]).toEqual([0, 0]);
  expect(await nvme.admin.status(DELETE_COMPLETIONS, { words: [1] })).toBe(0);
});

test("admin queues outside memory fail the controller until it is reset", async () => {
  const { nvme } = await start();
  nvme.pci.write(CC, 0);
  nvme.pci.write(REGISTERS + 0x28, 2 ** 40, 8);
  nvme.pci.write(CC, ENABLED);
  expect(await nvme.pci.read(CSTS)).toBe(2);
  nvme.pci.write(CC, 0);
  await nvme.enable();
  expect(await nvme.pci.read(CSTS)).toBe(1);
});

test("a controller that is no bus master leaves guest memory alone", async () => {
  const { nvme, disk } = await start();
  nvme.pci.writeConfig(0x04, 0x2, 2);
  nvme.io.submit(READ, blocks(0, 1));
  expect(disk.bytesRead).toBe(0);
  nvme.pci.writeConfig(0x04, 0x6, 2);
  expect((await nvme.io.next()).status).toBe(0);
});

test("changes are announced one at a time, and a new disk never takes a removed one's ID", async () => {
  const { nvme } = await start(inMemory());
  await nvme.admin.run(SET_FEATURES, { words: [0x0b, 0x100] });
  const ids = [nvme.admin.submit(EVENT), nvme.admin.submit(EVENT)];
  await nvme.device.remove(0, 1);
  await nvme.add(1, inMemory());
  expect([nvme.admin.take(), nvme.admin.take()]).toEqual([{ id: ids[0], status: 0, result: CHANGED }, undefined]);
  expect((await logPage(nvme, 4)).subarray(0, 12)).toEqual(words(2, 3, 0));
  expect([await activeIds(nvme), await nvme.io.status(WRITE, { ...blocks(0, 1), namespace: 2 })]).toEqual([[1, 3], 0x0b]);
  nvme.controller.resized(0);
  expect(nvme.admin.take()).toEqual({ id: ids[1], status: 0, result: CHANGED });
});

test("a restored controller goes on with its queues, IDs, features and waiting event", async () => {
  const { nvme, disk } = await start(inMemory());
  const second = inMemory();
  await nvme.device.remove(0, 1);
  await nvme.add(1, second);
  await logPage(nvme, 4);
  await nvme.admin.run(SET_FEATURES, { words: [0x0b, 0x100] });
  const event = nvme.admin.submit(EVENT);
  nvme.namespaces[0].faults = { latencyMs: 100_000 };
  const id = nvme.io.submit(READ, blocks(0, 1));
  await nvme.restore([disk, second]);
  expect([nvme.io.take().id, await nvme.io.status(READ, blocks(0, 1)), await activeIds(nvme)]).toEqual([id, 0, [1, 3]]);
  expect((await nvme.admin.run(GET_FEATURES, { words: [0x0b] })).result).toBe(0x100);
  nvme.controller.resized(1);
  expect(nvme.admin.take().id).toBe(event);
});
