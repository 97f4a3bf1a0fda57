import fc from "fast-check";
import { describe, expect, test, vi } from "vitest";
import { PAGE_DIRTY, PAGE_STATES, RAM_BASE } from "../../../abi/memory.ts";
import { query } from "../../../base/inspect.ts";
import { OverlayDisk } from "../../../disk/layers/overlay-disk.ts";
import { noise, readDisk, SlowDisk } from "../../../disk/testing/fakes.ts";
import { gpaDirect, offersIn, tick, words } from "../../../vmbus/testing/fake-guest.ts";
import { StorageController } from "./controller.ts";
import { MAX_IN_FLIGHT } from "./request-queue.ts";
import { FakeStorvsc, INQUIRY, read16, TEST_UNIT_READY, write16 } from "./testing/fake-storvsc.ts";

const CONTENT = noise(1024 * 1024);
const sector = (index: number) => CONTENT.subarray(index * 512, index * 512 + 512);

function withDisk(options?) {
  const driver = new FakeStorvsc(options);
  const disk = new SlowDisk(CONTENT);
  return { driver, disk, lun: driver.controller.attach(0, disk), inspect: (path) => query(driver.controller, path) };
}

function openSubchannels(driver: FakeStorvsc, count: number) {
  expect(driver.control(13, words(count)).status).toBe(0);
  const channels = offersIn(driver.guest.take()).map((offer) => driver.guest.open(offer));
  driver.channels.push(...channels);
  return channels;
}

describe("start-up", () => {
  test("a driver agrees on a version and learns the limits", () => {
    const driver = new FakeStorvsc({ initialize: false });
    expect(driver.control(7).status).toBe(0);
    expect(driver.control(9, words(0x0700)).status).not.toBe(0);
    expect(driver.control(9, words(0x0600)).status).toBe(0);
    const { reply } = driver.control(10);
    expect([reply.readUInt16LE(16), reply.readUInt32LE(20), reply.readUInt32LE(24)]).toEqual([15, 1, 1024 * 1024]);
    expect(driver.control(8).status).toBe(0);
    expect(query(driver.controller)).toMatchObject({ state: "ready", version: "6.0" });
  });

  test("steps out of order, and unknown ones, are refused", async () => {
    const { driver } = withDisk({ initialize: false });
    for (const operation of [8, 9, 10, 6, 13, 99]) expect(driver.control(operation).status).not.toBe(0);
    expect((await driver.execute(TEST_UNIT_READY)).srbStatus).toBe(0x06);
  });
});

describe("requests", () => {
  test("a read marks the guest's pages as written", async () => {
    const { driver, disk } = withDisk();
    disk.paused = true;
    const { pages, result } = driver.start(read16(0, 16), { read: 8192 });
    const states = new Uint8Array(driver.guest.memory.shared, PAGE_STATES + RAM_BASE / 4096);
    for (const page of pages) states[page] = 0;
    await tick();
    disk.resume();
    expect((await result()).data.equals(CONTENT.subarray(0, 8192))).toBe(true);
    expect(pages.map((page) => states[page] & PAGE_DIRTY)).toEqual([PAGE_DIRTY, PAGE_DIRTY, PAGE_DIRTY]);
  });

  test("they complete in the order in which the disk finishes them", async () => {
    const { driver, disk } = withDisk();
    disk.paused = true;
    const requests = [0, 1, 2].map((index) => driver.start(read16(index, 1), { read: 512 }));
    await tick();
    disk.waiting.reverse();
    disk.resume();
    await tick();
    expect([...driver.collect().keys()].slice(-3)).toEqual(requests.map(({ id }) => id).reverse());
  });

  test("past the limit they wait in the ring, and none is lost when the replies do not fit", async () => {
    const { driver, disk, inspect } = withDisk({ pagesPerRing: 4 });
    disk.paused = true;
    const requests = Array.from({ length: MAX_IN_FLIGHT + 50 }, (_, index) => driver.start(read16(index, 1), { read: 512 }));
    await tick();
    expect(inspect("channels/0/inFlight")).toBe(MAX_IN_FLIGHT);
    disk.resume();
    await tick();
    expect(inspect("channels/0/waitingForRoom")).toBeGreaterThan(0);
    for (const [index, { result }] of requests.entries()) expect((await result()).data.equals(sector(index))).toBe(true);
  });

  test("a missing LUN or target answers INQUIRY as absent, and all else with the status that removes it", async () => {
    const { driver } = withDisk();
    for (const address of [{ lun: 3 }, { target: 1 }]) {
      expect((await driver.data(INQUIRY, address))[0]).toBe(0x7f);
      expect((await driver.execute(TEST_UNIT_READY, address)).srbStatus).toBe(0x20);
    }
  });

  test.each([
    ["no pages", undefined],
    ["too few pages", gpaDirect(8192, 0, [20])],
    ["a range shorter than the transfer", gpaDirect(512, 0, [20])],
    ["a page outside memory", gpaDirect(8192, 0, [20, 0xf_ffff])],
    ["an offset past the first page", gpaDirect(8192, 4096, [20, 21, 22])],
  ])("a write with %s is refused, and writes nothing", async (_, extension) => {
    const { driver, disk } = withDisk();
    const reply = await driver.reply(driver.send(3, driver.srb(write16(0, 16), { write: new Uint8Array(8192) }), extension));
    expect(reply[14]).toBe(0x06);
    expect(disk.file.bytes.equals(CONTENT)).toBe(true);
  });

  test("any command block gets an answer, from a disk and from a DVD drive", async () => {
    const { driver } = withDisk();
    driver.controller.attachDvd(1, new SlowDisk(CONTENT));
    const byte = fc.oneof({ weight: 6, arbitrary: fc.constant(0) }, fc.nat(4), fc.nat(255));
    const fields = fc.array(byte, { minLength: 15, maxLength: 15 });
    const pages = driver.guest.allocate(1);
    await fc.assert(
      fc.asyncProperty(fields, fc.nat(1), fc.boolean(), async (rest, lun, reading) => {
        const ids = [];
        for (let opcode = 0; opcode < 256; opcode++) {
          const request = reading ? { lun, read: 4096 } : { lun, write: new Uint8Array(4096) };
          const srb = driver.srb(Buffer.from([opcode, ...rest]).toString("hex"), request);
          ids.push(driver.send(3, srb, gpaDirect(4096, 0, pages)));
        }
        for (const id of ids) expect([0x01, 0x84]).toContain((await driver.reply(id))[14]);
      }),
      { seed: 3, numRuns: 25 },
    );
  });

  test("the rings are given back only when the disk has let go of the guest's pages", async () => {
    const { driver, disk } = withDisk();
    const { guest, channel } = driver;
    disk.paused = true;
    driver.start(write16(0, 1), { write: new Uint8Array(512) });
    guest.post(7, words(channel.offer.id));
    expect(guest.post(11, words(channel.offer.id, channel.gpadl))).toEqual([]);
    disk.resume();
    await tick();
    expect(guest.take()).toEqual([words(12, 0, channel.gpadl)]);
    expect(channel.receive()).toBeUndefined();
  });
});

describe("resets", () => {
  test.each([5, 6])("operation %d is answered after the requests before it, and is then reported", async (operation) => {
    const { driver, disk } = withDisk();
    disk.paused = true;
    const read = driver.start(read16(0, 1), { read: 512 });
    const reset = driver.send(operation);
    await tick();
    expect(driver.collect().has(reset)).toBe(false);
    disk.resume();
    await driver.reply(reset);
    expect([...driver.replies.keys()].slice(-2)).toEqual([read.id, reset]);
    expect([await driver.sense(TEST_UNIT_READY), await driver.sense(TEST_UNIT_READY)]).toEqual(["06/29/00", undefined]);
  });

  test("that of a LUN neither waits for the others nor touches them", async () => {
    const { driver, disk } = withDisk();
    driver.controller.attach(1, OverlayDisk.empty(512, 8));
    disk.paused = true;
    driver.start(read16(0, 1), { read: 512 });
    await driver.reply(driver.send(4, driver.srb("", { lun: 1 })));
    expect(await driver.sense(TEST_UNIT_READY)).toBeUndefined();
    expect(await driver.sense(TEST_UNIT_READY, { lun: 1 })).toBe("06/29/00");
  });
});

describe("sub-channels", () => {
  test("each carries its own requests, but no negotiation", async () => {
    const { driver } = withDisk();
    const channels = openSubchannels(driver, 3);
    expect(channels.map(({ offer }) => offer.subchannel)).toEqual([1, 2, 3]);
    for (const [index, channel] of channels.entries()) {
      expect(channel.offer.bytes.subarray(8, 40)).toEqual(driver.channel.offer.bytes.subarray(8, 40));
      expect(await driver.data(read16(index, 1), { channel })).toEqual(sector(index));
    }
    expect(driver.control(13, words(1), channels[0]).status).not.toBe(0);
  });

  test("too many, or a second set, are refused", () => {
    const { driver } = withDisk();
    expect(driver.control(13, words(16)).status).not.toBe(0);
    openSubchannels(driver, 15);
    expect(driver.control(13, words(1)).status).not.toBe(0);
  });

  test("they are rescinded with the primary channel's closing, and the next guest is not offered them", () => {
    const { driver } = withDisk();
    openSubchannels(driver, 2);
    expect(driver.guest.post(7, words(driver.channel.offer.id))).toEqual([words(2, 0, 2), words(2, 0, 3)]);
    expect(driver.guest.connect()).toHaveLength(1);
  });

  test("they do not outlive a reset of the machine", async () => {
    const { driver } = withDisk();
    openSubchannels(driver, 2);
    await driver.guest.server.reset();
    expect([driver.guest.take(), driver.guest.connect().length]).toEqual([[], 1]);
  });
});

describe("changes while the guest runs", () => {
  test("the driver is told to rescan, but not before its first scan", async () => {
    const { driver } = withDisk();
    await driver.data(INQUIRY);
    expect(driver.rescans).toBe(0);
    driver.controller.attach(255, OverlayDisk.empty(512, 8));
    const luns = await driver.data("a0 00 00 000000 00001000 00 00");
    expect([driver.rescans, luns.toString("hex")]).toEqual([1, "0000001000000000000000000000000000ff000000000000"]);
  });

  test("a disk is removed only when nothing is in flight on it", async () => {
    const { driver, disk } = withDisk();
    disk.paused = true;
    const read = driver.start(read16(0, 1), { read: 512 });
    const removed = vi.fn();
    void driver.controller.detach(0).then(removed);
    expect((await driver.execute(TEST_UNIT_READY)).srbStatus).toBe(0x20);
    await tick();
    expect(removed).not.toHaveBeenCalled();
    disk.resume();
    expect((await read.result()).srbStatus).toBe(1);
    expect(removed).toHaveBeenCalled();
  });

  test("a write that was meant for a removed disk does not reach its successor", async () => {
    const { driver } = withDisk();
    await driver.data(INQUIRY);
    await driver.controller.detach(0);
    const successor = OverlayDisk.empty(512, 8);
    driver.controller.attach(0, successor);
    expect((await driver.execute(write16(0, 1), { write: sector(0) })).srbStatus).toBe(0x20);
    expect(await readDisk(successor)).toEqual(Buffer.alloc(4096));
    await driver.data(INQUIRY);
    expect(driver.rescans).toBe(3);
    await driver.data(write16(0, 1), { write: sector(0) });
  });

  test("after a command has found its disk gone, the next two scans are each followed by another", async () => {
    const { driver } = withDisk();
    await driver.data(INQUIRY);
    await driver.controller.detach(0);
    expect((await driver.execute(TEST_UNIT_READY)).srbStatus).toBe(0x20);
    driver.controller.attach(0, OverlayDisk.empty(512, 8));
    const counts = [];
    for (let scan = 0; scan < 3; scan++) {
      await driver.data("a0 00 00 000000 00000100 00 00");
      await driver.data(INQUIRY);
      counts.push(driver.rescans);
    }
    expect(counts).toEqual([3, 4, 4]);
  });

  test("a new size fails one command, which INQUIRY is not", async () => {
    const { driver, disk } = withDisk();
    await driver.data(INQUIRY);
    await disk.resize(4096);
    driver.controller.resized(0);
    await driver.data(INQUIRY);
    expect([driver.rescans, await driver.sense(TEST_UNIT_READY)]).toEqual([1, "06/2a/09"]);
    expect((await driver.data("25 00 00000000 0000 00 00")).readUInt32BE(0)).toBe(4095);
  });

  test("commands wait while the host has the disk to itself", async () => {
    const { driver, disk, lun } = withDisk();
    let write;
    await lun.whileIdle(async () => {
      write = driver.start(write16(0, 1), { write: sector(9) });
      await tick();
      expect(disk.file.bytes.equals(CONTENT)).toBe(true);
    });
    expect((await write.result()).srbStatus).toBe(1);
    expect(await readDisk(disk, 0, 512)).toEqual(sector(9));
  });
});

describe("injected faults", () => {
  test("bad sectors fail what touches them, and name the first", async () => {
    const { driver, lun } = withDisk();
    lun.faults = {
      errors: [
        { sector: 10, count: 2 },
        { sector: 20, count: 1, on: "write" },
      ],
    };
    expect(await driver.execute(read16(8, 8), { read: 4096 })).toMatchObject({ sense: "03/11/00", information: 10 });
    expect(await driver.sense(write16(20, 1), { write: sector(0) })).toBe("03/0c/00");
    for (const good of [9, 12, 20]) expect(await driver.data(read16(good, 1))).toEqual(sector(good));
    lun.faults = {};
    expect(await driver.data(read16(10, 1))).toEqual(sector(10));
  });

  test("latency delays a read by that long", async ({ onTestFinished }) => {
    vi.useFakeTimers();
    onTestFinished(() => void vi.useRealTimers());
    const { driver, lun } = withDisk();
    lun.faults = { latencyMs: 500 };
    const { id } = driver.start(read16(0, 1), { read: 512 });
    await vi.advanceTimersByTimeAsync(499);
    expect(driver.collect().has(id)).toBe(false);
    await vi.advanceTimersByTimeAsync(1);
    expect(driver.collect().has(id)).toBe(true);
  });

  test("a dropped completion stays away until a reset, though its write is done", async () => {
    const { driver, lun } = withDisk();
    lun.faults = { dropCompletions: 1 };
    const { id } = driver.start(write16(0, 1), { write: sector(5) });
    await tick();
    expect(await driver.data(read16(0, 1))).toEqual(sector(5));
    expect(driver.replies.has(id)).toBe(false);
    await driver.reply(driver.send(6));
    expect(driver.replies.has(id)).toBe(true);
  });

  test("they do not hold up a reset of the machine", async () => {
    const { driver, lun, inspect } = withDisk();
    lun.faults = { latencyMs: 3_600_000, dropCompletions: 1 };
    driver.start(read16(0, 1), { read: 512 });
    await driver.guest.server.reset();
    expect(inspect("channels/0/inFlight")).toBe(0);
  });
});

test("a restored controller has its sub-channels, its unsent replies and its units' state", async () => {
  const { driver, disk, lun } = withDisk({ pagesPerRing: 2 });
  const [channel] = openSubchannels(driver, 1);
  driver.controller.attachDvd(1, disk);
  await driver.data("1e 00 00 00 01 00", { lun: 1 });
  lun.faults = { dropCompletions: 1 };
  const requests = Array.from({ length: 60 }, (_, index) => driver.start(read16(index, 1), { read: 512 }));
  for (let busy = driver.guest.server.settle(); busy; busy = driver.guest.server.settle()) await busy;
  driver.controller.resized(0);

  const saved = driver.guest.replaceServer();
  driver.controller = new StorageController({ memory: driver.guest.memory });
  driver.guest.server.offer(driver.controller);
  driver.controller.attach(0, disk);
  driver.controller.attachDvd(1, disk);
  driver.guest.server.restore(saved);
  driver.guest.server.proceed();

  for (const [index, { result }] of requests.entries()) expect((await result()).data).toEqual(sector(index));
  expect([driver.rescans, driver.guest.take()]).toEqual([1, []]);
  expect(await driver.sense(TEST_UNIT_READY, { channel })).toBe("06/2a/09");
  expect(await driver.sense("1b 00 00 00 02 00", { lun: 1 })).toBe("05/53/02");
});
