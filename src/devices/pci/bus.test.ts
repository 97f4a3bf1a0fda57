import { afterEach, expect, test, vi } from "vitest";
import { offersIn, tick, words } from "../../vmbus/testing/fake-guest.ts";
import { EJECT_LIMIT_MS } from "./buses.ts";
import { FakePci, FakePlatform, MESSAGE_BASE, WINDOW } from "./testing/fake-pci.ts";

const [LOW, HIGH, TABLE] = [0xf900_0000, 0x1_0000_0000, 0xfa00_0000];
const DEVICE_ID = 0x0005_4c08;

function probe() {
  const bar = (base: number) => ({ read: (offset: number) => BigInt(base + offset), write: vi.fn() });
  const description = { name: "probe", vendorId: 0x1234, deviceId: 0x5678, classCode: 0x08_8001, revision: 3, interrupts: 2 };
  const device = {
    description: { ...description, bars: [{ size: 0x1000 }, { size: 0x4000, is64Bit: true }] },
    bars: [bar(0x100), bar(0x200)],
    link: undefined,
    connect: (link) => void (device.link = link),
    reset: vi.fn(),
  };
  return device;
}

async function plug(platform = new FakePlatform()) {
  const device = probe();
  const bus = await platform.buses.prepare(5, device);
  platform.buses.plug(bus);
  return { platform, device, bus };
}

async function connect() {
  const plugged = await plug();
  const driver = new FakePci(plugged.platform).start();
  driver.enable(LOW, 0, 1, TABLE);
  return { ...plugged, driver };
}

afterEach(() => void vi.useRealTimers());

test.for([
  [0x1_0001, 0x00, 32, 0x14, words(0, 0x1_0031, 0, 2, 0)],
  [0x1_0002, 0x00, 32, 0x17, words(0, 0x1_0031, 0x1_0001)],
  [0x1_0003, 0x19, 40, 0x17, words(0, 0x1_0031, 0x1_0001)],
  [0x1_0004, 0x19, 40, 0x1b, words(0, 0x31, 0x1_0000, 0x1_0001)],
] as const)("version %i lists the function and creates its interrupts", async ([version, relations, length, create, request]) => {
  const { platform, device } = await plug();
  const driver = new FakePci(platform);
  expect(driver.request(0x13, words(0x1_0005)).readUInt32LE(0)).toBe(0xc000_0059);
  driver.start(version);
  const list = driver.request(0x01, words(), 0);
  expect([list.length, list.subarray(0, 28)]).toEqual([length, words(MESSAGE_BASE + relations, 1, 0x5678_1234, 0x0880_0103, 0, 0, 5)]);
  expect(driver.request(0x05, words(0)).subarray(0, 28)).toEqual(words(0, 0xffff_f000, 0xffff_c004, 0xffff_ffff, 0xffff_f000, 0, 0));
  driver.enable(LOW, 0, 1, TABLE);
  const reply = driver.request(create, request);
  [reply.readUInt32LE(16), 0, reply.readUInt32LE(12), 0].forEach((value, index) => driver.write(TABLE + index * 4, value));
  device.link.interrupt(0);
  expect(platform.interrupts).toEqual([{ vp: 1, vector: 0x31 }]);
});

test("a BAR answers where the guest puts it, and only while memory is enabled", async () => {
  const { driver, device } = await connect();
  expect([await driver.read(LOW + 8), await driver.read(HIGH + 0x3000)]).toEqual([0x108, 0x3200]);
  driver.write(HIGH + 2, 7, 2);
  expect(device.bars[1].write).toHaveBeenCalledWith(2, 7n, 2);
  driver.writeConfig(0x10, LOW + 0x1000);
  expect([await driver.read(LOW), await driver.read(LOW + 0x1000)]).toEqual([0xffff_ffff, 0x100]);
  // A BAR on top of another range answers nowhere.
  driver.writeConfig(0x10, WINDOW);
  expect([await driver.readConfig(0), await driver.read(LOW + 0x1000)]).toEqual([0x5678_1234, 0xffff_ffff]);
  driver.writeConfig(0x04, 0, 2);
  expect(await driver.read(HIGH)).toBe(0xffff_ffff);
  driver.write(WINDOW, 1);
  expect(await driver.readConfig(0)).toBe(0xffff_ffff);
});

test("a masked interrupt waits, and then goes where it has been retargeted", async () => {
  const { platform, driver, device } = await connect();
  const message = driver.route(TABLE + 16, 0x40, 0);
  driver.write(TABLE + 28, 1);
  device.link.interrupt(1);
  expect([platform.interrupts, await driver.read(TABLE + 0x800)]).toEqual([[], 2]);
  const request = { ...message, deviceId: DEVICE_ID, vector: 0x50, vp: 1 };
  expect([{ deviceId: 1 }, { data: 99 }, {}].map((wrong) => platform.buses.retarget({ ...request, ...wrong }))).toEqual([
    false,
    false,
    true,
  ]);
  driver.write(TABLE + 28, 0);
  expect([platform.interrupts, await driver.read(TABLE + 0x800)]).toEqual([[{ vp: 1, vector: 0x50 }], 0]);
  driver.request(0x15, words(0, 0, message.data, message.address, 0), 0);
  device.link.interrupt(1);
  expect(platform.interrupts).toHaveLength(1);
});

test("an interrupt for an exception's vector, or for a processor that is not there, is refused", async () => {
  const { driver } = await connect();
  for (const body of [words(0, 2, 0x1_0000, 1), words(0, 0x40, 0x1_0000, 0x2_0001), words(1, 0x40, 0x1_0000, 1)]) {
    expect(driver.request(0x1b, body).readInt32LE(0)).toBeLessThan(0);
  }
});

test("a function-level reset unmaps the BARs, and resets the function", async () => {
  const { driver, device } = await connect();
  driver.writeConfig(0x48, 0x8000, 2);
  expect([await driver.read(LOW), await driver.readConfig(0x48, 2), device.reset.mock.calls.length]).toEqual([0xffff_ffff, 0, 1]);
});

test("a device is served until the guest has ejected it, and its successor is offered once the guest has let go", async () => {
  const { platform, driver, device, bus } = await connect();
  const ejected = platform.buses.eject(bus);
  expect(driver.channel.receive().payload).toEqual(words(MESSAGE_BASE + 0x0b, 0));
  await tick();
  expect([await driver.read(LOW), platform.guest.take()]).toEqual([0x100, []]);
  driver.request(0x0f, words(0, 0), 0);
  await ejected;
  expect([await driver.read(LOW), device.reset.mock.calls.length]).toEqual([0xffff_ffff, 1]);
  await plug(platform);
  expect(platform.guest.take().map((message) => message.readUInt32LE(0))).toEqual([2]);
  expect(offersIn(platform.guest.post(13, words(driver.channel.offer.id)))).toHaveLength(1);
});

test("a guest that is still probing is asked to eject only when it can", async () => {
  const { platform, bus } = await plug();
  const driver = new FakePci(platform);
  void platform.buses.eject(bus);
  expect(driver.channel.receive()).toBeUndefined();
  driver.start();
  expect(driver.channel.receive().payload).toEqual(words(MESSAGE_BASE + 0x0b, 0));
  platform.buses.setRunning(false);
});

test.for(["pauses", "never answers"])("a device is pulled out of a guest that %s", async (what) => {
  const { platform, bus } = await connect();
  vi.useFakeTimers();
  const ejected = platform.buses.eject(bus);
  if (what === "pauses") platform.buses.setRunning(false);
  else vi.advanceTimersByTime(EJECT_LIMIT_MS);
  await ejected;
  expect([platform.buses.all, platform.warnings.length]).toEqual([[], what === "pauses" ? 0 : 1]);
});

test("a restored bus has its BARs, and its interrupt that was waiting", async () => {
  const { platform, driver, device } = await connect();
  driver.route(TABLE, 0x40, 1);
  driver.writeConfig(0x82, 0xc000, 2);
  device.link.interrupt(0);
  const saved = platform.replace();
  await plug(platform);
  platform.guest.server.restore(saved);
  expect([await driver.read(HIGH), platform.interrupts]).toEqual([0x200, []]);
  driver.writeConfig(0x82, 0x8000, 2);
  expect(platform.interrupts).toEqual([{ vp: 1, vector: 0x40 }]);
});
