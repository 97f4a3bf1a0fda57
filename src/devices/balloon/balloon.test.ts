// Acts as the guest's driver, and spells out the messages. test/dynamic-memory.test.ts has Linux do so.
import { afterEach, expect, test, vi } from "vitest";
import { query } from "../../base/inspect.ts";
import { MiB } from "../../base/size.ts";
import { GuestMemory } from "../../memory/guest-memory.ts";
import { FakeGuest, words } from "../../vmbus/testing/fake-guest.ts";
import { PATIENCE_SECONDS } from "../integration/service.ts";
import { Balloon } from "./balloon.ts";

const LAYOUT = { ramSize: 40 * MiB, hotAddRange: { start: 48 * MiB, end: 64 * MiB } };
const [INFLATE, DEFLATE, HOT_ADD] = [6, 8, 10];
const pages = (megabytes) => megabytes * 256;
const runs = (...list) => list.flatMap(([first, count]) => [first, count << 8]);

afterEach(() => void vi.useRealTimers());

function create(guest) {
  const balloon = new Balloon(guest.memory, LAYOUT, { checkAlive() {} });
  guest.server.offer(balloon);
  return balloon;
}

function connect(capabilities = 3) {
  const guest = new FakeGuest(GuestMemory.allocate(64 * MiB));
  const balloon = create(guest);
  const channel = guest.open(guest.connect()[0]);
  const send = (type, ...body) => channel.send(words(type, 0, ...body));
  /** Each request as its type and the words after its header. */
  const take = () =>
    channel.receiveAll().map(({ payload }) => [payload[0], ...new Uint32Array(Uint8Array.from(payload.subarray(8)).buffer)]);
  const give = (more, ...list) => send(7, 0, list.length * 2 + more, ...runs(...list));
  send(1, 0x9_0000);
  send(1, 0x2_0000);
  send(3, capabilities);
  expect(take()).toEqual([
    [2, 0, 0],
    [2, 1, 0],
    [4, 1, 0],
  ]);
  return { guest, balloon, send, take, give };
}

test("pages that the guest gives up are cleared, and only those come back", async () => {
  const { guest, balloon, send, take, give } = connect();
  guest.memory.fill(15 * MiB, 7, 6 * MiB);
  const shrunk = balloon.setTarget(36 * MiB);
  expect(take()).toEqual([[INFLATE, pages(4), 0]]);
  give(1, [pages(16), pages(3)]);
  give(0, [pages(30), pages(1)]);
  expect(await shrunk).toBe(36 * MiB);
  expect([16 * MiB - 1, 16 * MiB, 19 * MiB - 1, 19 * MiB].map((address) => guest.memory.readU8(address))).toEqual([7, 0, 0, 7]);

  const grown = balloon.setTarget(42 * MiB);
  expect(take()).toEqual([[DEFLATE, 0, 2, ...runs([pages(16), pages(3)], [pages(30), pages(1)])]]);
  send(9);
  expect(take()).toEqual([[HOT_ADD, ...runs([pages(48), pages(2)])]]);
  send(11, pages(2), 1);
  expect(await grown).toBe(42 * MiB);
});

test("a guest that gives or takes no more is not asked again, and the caller learns its size", async () => {
  const { balloon, send, take, give } = connect();
  const shrunk = balloon.setTarget(32 * MiB);
  give(0, [pages(16), pages(4)]);
  give(0);
  expect([await shrunk, take().length]).toEqual([36 * MiB, 2]);
  const grown = balloon.setTarget(56 * MiB);
  send(9);
  send(11, pages(1), 1);
  expect([await grown, take().length]).toEqual([41 * MiB, 2]);
  expect(await connect(1).balloon.setTarget(56 * MiB)).toBe(40 * MiB);
});

test("a later target replaces one that is under way, whatever the guest says to that", async () => {
  const { balloon, send, take, give } = connect();
  const both = Promise.all([balloon.setTarget(32 * MiB), balloon.setTarget(41 * MiB)]);
  give(0);
  expect(take().map(([type]) => type)).toEqual([INFLATE, HOT_ADD]);
  send(11, pages(1), 1);
  expect(await both).toEqual([41 * MiB, 41 * MiB]);
});

test.each([
  [
    "twice",
    [
      [pages(16), 2],
      [pages(16) + 1, 1],
    ],
    2,
  ],
  ["between RAM and the room to grow", [[pages(40) - 1, 2]], 0],
  ["that were never added", [[pages(48), 1]], 0],
])("pages %s do not go into the balloon", async (_, list, taken) => {
  const { balloon, give } = connect();
  const shrunk = balloon.setTarget(32 * MiB);
  give(0, ...list);
  expect(await shrunk).toBe(40 * MiB - taken * 4096);
  expect(query(balloon, "badMessages")).toBe(1);
});

test("a report gives the pressure, without the balloon", async () => {
  const { balloon, send, give } = connect();
  void balloon.setTarget(32 * MiB);
  give(0, [pages(16), pages(8)]);
  send(5, pages(10), 0, pages(24), 0);
  expect(query(balloon)).toMatchObject({ available: 10 * MiB, demand: 16 * MiB, pressure: 50, withheld: { bytes: 24 * MiB } });
});

test("a copy that is made during a request finishes it, and returns the same pages", async () => {
  const { guest, balloon, send, take, give } = connect();
  void balloon.setTarget(32 * MiB);
  give(1, [pages(16), pages(6)]);
  const [saved, bus] = [balloon.save(), guest.replaceServer()];
  const copy = create(guest);
  copy.restore(saved);
  guest.server.restore(bus);
  give(0, [pages(22), pages(2)]);
  const grown = copy.setTarget(40 * MiB);
  expect(take().at(-1)).toEqual([DEFLATE, 0, 1, ...runs([pages(16), pages(8)])]);
  send(9);
  expect(await grown).toBe(40 * MiB);
});

test("the next driver is not handed the pages of the last, and the next boot has none that were added", async () => {
  const { guest, balloon, send, give } = connect();
  void balloon.setTarget(48 * MiB);
  send(11, pages(8), 1);
  guest.memory.writeU8(49 * MiB, 7);
  const cut = balloon.setTarget(32 * MiB);
  give(1, [pages(16), pages(6)]);
  await guest.server.reset();
  await expect(cut).rejects.toThrow("closed");
  expect(query(balloon)).toMatchObject({ ballooned: 0, size: 48 * MiB });
  balloon.beforeBoot();
  expect([query(balloon, "size"), guest.memory.readU8(49 * MiB)]).toEqual([40 * MiB, 0]);
});

test("a bad target is refused, and a guest without the driver is given up on", async () => {
  vi.useFakeTimers();
  const balloon = create(new FakeGuest());
  await expect(balloon.setTarget(31 * MiB)).rejects.toThrow("the minimum is 32 MiB");
  await expect(balloon.setTarget(57 * MiB)).rejects.toThrow("maximum, 56 MiB");
  balloon.setRunning(true);
  const outcome = expect(balloon.setTarget(32 * MiB)).rejects.toThrow("it needs the hv_balloon driver");
  await vi.advanceTimersByTimeAsync(PATIENCE_SECONDS * 1000);
  await outcome;
});
