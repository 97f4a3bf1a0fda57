import { expect, onTestFinished, test, vi } from "vitest";
import { query } from "../../../base/inspect.ts";
import { offloaded, wireFrames } from "../../../net/frame.ts";
import { be16, checksum, GUEST_MAC, hex, isSound, pseudoHeader, tcpFrame, udpFrame } from "../../../net/testing/frames.ts";
import { tick, words } from "../../../vmbus/testing/fake-guest.ts";
import { FakeNetvsc, rndisPacket, rssParameters } from "../testing/fake-netvsc.ts";

const DATA = Buffer.from(Array.from({ length: 10_000 }, (_, index) => index % 251));
/** The key and the first case of Microsoft's own verification of the RSS hash. */
const KEY = hex("6d5a56da255b0ec24167253d43a38fb0d0ca2bcbae7b30b477cb2da38030f20c6a42b73bbeac01fa");
const HASHED = { source: "66.9.149.187", from: 2794, to: GUEST_MAC };

/** A large TCP frame as a driver hands it over: with no lengths, and only the pseudo-header's sum. */
function largeFrame(isV4 = true) {
  const four = tcpFrame("10.0.2.2", 80, 0x19, { seq: 2 ** 32 - 2000, data: DATA, to: GUEST_MAC });
  const frame = isV4
    ? four.fill(0, 16, 18).fill(0, 24, 26)
    : Buffer.concat([four.subarray(0, 12), hex("86dd 60000000 0000 0640"), DATA.subarray(0, 32), four.subarray(34)]);
  const transport = isV4 ? 34 : 54;
  frame.writeUInt16BE(checksum(pseudoHeader(frame, 0)) ^ 0xffff, transport + 16);
  return { frame, transport };
}

async function deliver(driver: FakeNetvsc, ...frames) {
  for (const frame of frames) driver.adapter.deliver(frame instanceof Uint8Array ? { bytes: new Uint8Array(frame) } : frame);
  await tick();
}

const datagram = (text: string, to = GUEST_MAC) => udpFrame("10.0.2.15", 9, Buffer.from(text), { to });
const large = () => offloaded(new Uint8Array(largeFrame().frame), { transport: 34, mss: 1460 });

test.each([
  [2, 112],
  [0x3_0002, 112],
  [0x4_0000, 144],
  [0x5_0000, 156],
  [0x6_0000, 156],
  [0x6_0001, 156],
])("version %i works, and only the last takes a large frame whole", async (version, offloadSize) => {
  const driver = new FakeNetvsc();
  expect(driver.ask(1, 0x7_0000, 0x7_0000)[3]).toBe(7);
  driver.start({ version });
  expect([driver.query(0xfc01_020d).length, driver.query(0x101_0101), driver.query(0x1234)]).toEqual([
    offloadSize,
    hex(GUEST_MAC),
    undefined,
  ]);
  await deliver(driver, large());
  const arrived = driver.take();
  const frames = version === 0x6_0001 ? [Buffer.concat(arrived.map(({ frame }) => frame))] : arrived.map(({ frame }) => frame);
  expect([frames.length, frames.every(isSound), arrived[0].info[0]]).toEqual([version === 0x6_0001 ? 1 : 7, true, 8]);
  expect(Buffer.concat(frames.map((frame) => frame.subarray(54)))).toEqual(DATA);
});

test.each([true, false])("a large frame becomes sound segments, with IPv4 %s", (isV4) => {
  const [driver, { frame, transport }] = [new FakeNetvsc().start(), largeFrame(isV4)];
  driver.post(rndisPacket(frame, { 2: (transport << 20) | 1400 }), { inSection: 100 });
  const segments = wireFrames(driver.sent[0]).map((bytes) => Buffer.from(bytes));
  expect(segments.map((segment) => [isSound(segment), segment.readInt32BE(transport + 4), segment[transport + 13]])).toEqual(
    Array.from({ length: 8 }, (_, index) => [true, 1400 * index - 2000, index === 7 ? 0x19 : 0x10]),
  );
  expect(Buffer.concat(segments.map((segment) => segment.subarray(transport + 20)))).toEqual(DATA);
});

test("a section holds several frames, a checksum is filled in, and a VLAN tag goes out and comes back", async () => {
  const [driver, whole] = [new FakeNetvsc().start(), datagram("four")];
  const partial = Buffer.from(whole);
  partial.writeUInt16BE(checksum(pseudoHeader(whole)) ^ 0xffff, 40);
  const messages = Buffer.concat([
    rndisPacket(partial, { 0: (34 << 16) | 9 }),
    rndisPacket(partial, { 0: (34 << 16) | 9, 6: (100 << 4) | 5 }),
  ]);
  driver.post(messages, { inSection: messages.length });
  const tagged = Buffer.concat([whole.subarray(0, 12), be16(0x8100, 0xa064), whole.subarray(12)]);
  expect(driver.sent.map((frame) => Buffer.from(wireFrames(frame)[0]))).toEqual([whole, tagged]);
  await deliver(driver, tagged);
  expect(driver.take()).toMatchObject([{ frame: whole, info: { 6: (100 << 4) | 5 } }]);
});

test("the filter and the MTU decide what arrives", async () => {
  const driver = new FakeNetvsc().start({ mtu: 1000 });
  const frames = [GUEST_MAC, "ffffffffffff", "01005e000001", "020000000009"].map((to) => datagram("", to));
  for (const [filter, count] of [
    [0, 0],
    [1, 1],
    [9, 2],
    [0xd, 3],
    [0x20, 4],
  ]) {
    driver.set(0x1_010e, words(filter));
    await deliver(driver, ...frames, datagram("x".repeat(1100)));
    expect(driver.take()).toHaveLength(count);
  }
});

test("frames wait while the guest holds every slot, also across a restore, and none is written once the buffer is gone", async () => {
  const driver = new FakeNetvsc().start({ slots: 4 });
  const texts = (arrived) => arrived.map(({ frame }) => String(frame.subarray(42))).join("");
  await deliver(driver, ...[..."abcdef"].map((text) => datagram(text)));
  expect([texts(driver.take()), texts(driver.take({ keeps: true }))]).toEqual(["abcd", "ef"]);
  driver.restore();
  await deliver(driver, ...[..."ghi"].map((text) => datagram(text)));
  const held = driver.take({ keeps: true });
  expect(texts(held)).toBe("gh");
  driver.guest.post(11, words(driver.channels[0].offer.id, driver.receiveGpadl));
  held.giveBack();
  expect([driver.take(), driver.adapter.counts.badRequests]).toEqual([[], 1]);
});

test("sub-channels get their flows by the guest's key and table, also after a restore", async () => {
  const driver = new FakeNetvsc().start();
  expect(driver.query(0x1_0203).readUInt32LE(12)).toBe(16);
  expect(driver.openSubchannels(3).slice(0, 3)).toEqual([133, 1, 3]);
  const { payload } = driver.channels[0].receive();
  expect([payload.readUInt32LE(0), payload.subarray(payload.readUInt32LE(8)).subarray(0, 20)]).toEqual([134, words(0, 1, 2, 3, 0)]);
  expect(driver.set(0x1_0204, rssParameters(KEY, [2, 0, 3, 0]))).toBe(0);
  driver.restore();
  await deliver(driver, tcpFrame("161.142.100.80", 1766, 2, HASHED), udpFrame("161.142.100.80", 1766, DATA.subarray(0, 4), HASHED));
  expect(driver.channels.map((channel) => driver.take({ channel }).map(({ info }) => info[8]))).toEqual([
    [],
    [],
    [0x51cc_c178],
    [0x323e_8fc2],
  ]);
  driver.post(rndisPacket(datagram("out")), { channel: driver.channels[3] });
  expect(driver.sent).toHaveLength(1);
});

test.each([true, false])("a guest that has corrupted its primary channel can be restored, noticed: %s", (isNoticed) => {
  const driver = new FakeNetvsc().start();
  driver.openSubchannels(1);
  const [primary, second] = driver.channels;
  primary.outgoing.set(isNoticed ? 0 : 4, 30);
  if (isNoticed) primary.signal();
  driver.restore();
  driver.post(rndisPacket(datagram("out")), { channel: second });
  expect(driver.sent).toHaveLength(1);
  expect(query(driver.guest.server, `channels/${primary.offer.id}/error`)).toContain("index 30 is not valid");
});

/** Removes the NIC, with timers that the test moves. `rescinded` gives the channels that the guest hears of after that many milliseconds. */
function removing(driver: FakeNetvsc) {
  vi.useFakeTimers({ now: Date.now() });
  onTestFinished(() => void vi.useRealTimers());
  const clock = vi.spyOn(driver.clock, "now").mockImplementation(Date.now);
  driver.clock.setRunning(true);
  void driver.guest.server.rescind(driver.adapter);
  const rescinded = async (ms: number) => {
    await vi.advanceTimersByTimeAsync(ms);
    return driver.guest.take().map((message) => message.readUInt32LE(0) === 2 && message.readUInt32LE(8));
  };
  return { rescinded, clock };
}

test("a NIC goes only when its driver has nothing outstanding on any channel, and has no room to send more", async () => {
  const driver = new FakeNetvsc().start();
  driver.openSubchannels(1);
  const [primary, second] = driver.channels;
  await deliver(driver, datagram("before"));
  const held = driver.take({ keeps: true });
  const { rescinded } = removing(driver);
  driver.adapter.deliver({ bytes: new Uint8Array(datagram("after")) });
  driver.post(rndisPacket(datagram("out")));
  expect([await rescinded(1000), primary.receiveAll().map(({ type }) => type), driver.sent]).toEqual([[], [11], []]);
  expect(second.send(words(107))).toBe(false);
  // This is a packet for which the guest had found room just before there was none.
  second.outgoing.set(4, second.outgoing.get(0));
  driver.post(rndisPacket(datagram("late")), { channel: second });
  held.giveBack();
  expect([await rescinded(1000), second.receiveAll().map(({ type }) => type)]).toEqual([[], [11]]);
  expect((await rescinded(100)).sort()).toEqual([primary.offer.id, second.offer.id]);
  expect([primary.send(words(107)), second.send(words(107))]).toEqual([false, false]);
});

test("a NIC waits for a paused guest but not for ever for a running one, and a copy made meanwhile loses it too", async () => {
  const driver = new FakeNetvsc().start();
  await deliver(driver, datagram("never read"));
  const { rescinded, clock } = removing(driver);
  clock.mockReturnValue(Date.now());
  expect(await rescinded(10_000)).toEqual([]);
  const saved = driver.guest.server.save();
  clock.mockImplementation(Date.now);
  expect(await rescinded(10_000)).toEqual([driver.channels[0].offer.id]);
  driver.guest.replaceServer();
  driver.guest.server.restore(saved);
  driver.guest.server.proceed();
  expect(await rescinded(0)).toEqual([driver.channels[0].offer.id]);
});
