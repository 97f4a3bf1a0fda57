import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { pagesWithBit } from "../../memory/access-bits.ts";
import { publishedRegions } from "../../memory/regions.ts";
import { FakeGuest, words } from "../../vmbus/testing/fake-guest.ts";
import * as wire from "./protocol.ts";
import { VIDEO_MEMORY } from "./sizes.ts";
import { screenRig } from "./testing/rig.ts";

const { MessageType } = wire;
const PITCH = 640 * 4;
beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

async function connect() {
  const rig = screenRig();
  const guest = new FakeGuest(rig.memory);
  guest.server.offer(rig.adapter);
  const channel = guest.open(guest.connect()[0]);
  const ask = (type: number, ...parts: Uint8Array[]) => {
    channel.send(wire.message(type, Buffer.concat(parts)));
    return channel.receiveAll().map(({ payload }) => payload);
  };
  const draw = (x: number, y: number, colour: number) => rig.memory.writeU32(VIDEO_MEMORY.start + y * PITCH + x * 4, colour);
  const report = (left: number, top: number, right: number, bottom: number) =>
    ask(MessageType.DAMAGE, Uint8Array.of(0, 1), words(...[left, top, right, bottom].map((edge) => edge >>> 0)));
  const painted = async () => (await vi.advanceTimersByTimeAsync(2000), rig.surface.areas.splice(0));
  expect(ask(MessageType.VERSION_REQUEST, words(0x5_0003))[0][20]).toBe(1);
  rig.adapter.display.show(rig.surface);
  expect(await painted()).toEqual([{ left: 0, top: 0, right: 640, bottom: 480 }]);
  return { ...rig, ask, draw, report, painted };
}

test("a driver is offered the machine's size first, and sizes up to 1920x1200", async () => {
  const [reply] = (await connect()).ask(MessageType.SIZES_REQUEST, Uint8Array.of(64));
  const sizes = Array.from(
    { length: reply[144] },
    (_, index) => `${reply.readUInt16LE(147 + index * 4)}x${reply.readUInt16LE(149 + index * 4)}`,
  );
  expect([sizes[reply[145]], sizes.at(-1)]).toEqual(["640x480", "1920x1200"]);
});

test("with a driver, only reported pixels that differ are put, and a still screen has no timer", async () => {
  const { draw, report, painted, surface } = await connect();
  report(0, 0, 1, 1);
  expect(await painted()).toEqual([]);
  draw(5, 7, 0x112233);
  draw(9, 8, 0xffffff);
  draw(600, 400, 0xffffff);
  report(-50, -50, 100, 100);
  expect(await painted()).toEqual([{ left: 5, top: 7, right: 10, bottom: 9 }]);
  expect(surface.pixels[7 * 640 + 5] >>> 0).toBe(0xff332211);
  expect(vi.getTimerCount()).toBe(0);
});

test("without a driver, changes are found by the pages' marks, which a snapshot and a migration still see", async () => {
  const { draw, painted, memory, adapter } = await connect();
  draw(600, 400, 0xffffff);
  expect(await painted()).toEqual([{ left: 600, top: 400, right: 601, bottom: 401 }]);
  for (const kind of ["accessed", "dirty"] as const) expect(pagesWithBit(memory.shared, memory.regions[1], kind)).toEqual([250]);
  adapter.display.setVisible(false);
  draw(0, 0, 1);
  expect([await painted(), vi.getTimerCount()]).toEqual([[], 0]);
  adapter.display.setVisible(true);
  expect(await painted()).toHaveLength(1);
});

test("video memory moves only within the bus's windows, and a restore and a boot put it right", async () => {
  const { ask, memory, adapter } = await connect();
  const locate = (address: number) => ask(MessageType.MEMORY_LOCATION, wire.MemoryLocation.encode({ context: 7n, isGiven: 1, address }));
  const address = () => publishedRegions(memory.shared)[1].gpa;
  for (const bad of [0, 0xfeb0_0000, 0xf800_0001]) expect(locate(bad)).toEqual([]);
  expect(locate(2 ** 32).map((reply) => [reply.readUInt32LE(8), reply[16]])).toEqual([
    [4, 7],
    [9, 1],
  ]);
  const saved = adapter.save();
  adapter.beforeBoot();
  expect(address()).toBe(VIDEO_MEMORY.start);
  adapter.restore(saved);
  expect([address(), adapter.counts.badRequests]).toEqual([2 ** 32, 3]);
});

test("a mode must fit video memory", async () => {
  const { ask, adapter, painted } = await connect();
  const good = { active: 1, depth: 32, width: 1920, height: 1200, pitch: 7680 };
  for (const change of [
    { depth: 16 },
    { width: 1921, pitch: 8000 },
    { pitch: 7676 },
    { pitch: 9000 },
    { offset: 2 ** 21 },
    { height: 0 },
    {},
  ]) {
    ask(MessageType.MODE, wire.ModeUpdate.encode({ ...good, ...change }));
  }
  expect(adapter.counts.badRequests).toBe(6);
  expect(await painted()).toEqual([{ left: 0, top: 0, right: 1920, bottom: 1200 }]);
});

test("a pointer that comes in parts is drawn over the picture, and leaves no trace", async () => {
  const { ask, draw, colourAt, painted } = await connect();
  const shape = (part: number, pixel: number) =>
    ask(MessageType.POINTER_SHAPE, wire.PointerShape.encode({ part, hasAlpha: 1, width: 2, height: 1 }), words(pixel));
  const place = (x: number) => ask(MessageType.POINTER_POSITION, wire.PointerPosition.encode({ visible: 1, x, y: 3 }));
  draw(11, 3, 0x0000ff);
  shape(0, 0xffff0000);
  shape(wire.LAST_PART, 0x8000ff00);
  place(10);
  expect([colourAt(10, 3), colourAt(11, 3)]).toEqual([0xff0000, 0x00807f]);
  await painted();
  place(-2);
  expect(await painted()).toEqual([{ left: 10, top: 3, right: 12, bottom: 4 }]);
  expect([colourAt(10, 3), colourAt(11, 3)]).toEqual([0, 0x0000ff]);
});
