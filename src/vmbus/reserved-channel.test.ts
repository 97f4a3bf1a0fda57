import { expect, test } from "vitest";
import { Adder } from "../devices/example/device.ts";
import { FakeGuest, GuestChannel, offersIn, tick, words } from "./testing/fake-guest.ts";

const [OPEN_RESERVED, CLOSE_RESERVED, UNLOAD] = [18, 19, 16];

function reserved(device = new Adder()) {
  const guest = new FakeGuest();
  guest.server.offer(device);
  const [offer] = guest.connect();
  const pages = guest.allocate(4);
  const { handle } = guest.createGpadl(offer.id, pages);
  const channel = new GuestChannel(guest, offer, handle, pages);
  const post = (...message: number[]) => guest.synic.messagePorts.get(1)!(new Uint8Array(words(message[0], 0, ...message.slice(1))), 1);
  /** Each message's processor and SINT, and then its words. */
  const replies = () =>
    guest.synic.messages.splice(0).map(({ vp, sint, payload }) => [vp, sint, ...new Uint32Array(new Uint8Array(payload).buffer)]);
  const add = (value: number) => (channel.send(words(value, 0)), channel.receive()?.payload.readUInt32LE(0));
  post(OPEN_RESERVED, offer.id, 1, 7, handle, 2);
  expect(replies()).toEqual([[1, 7, 6, 0, offer.id, 0, 0]]);
  return { guest, id: offer.id, handle, post, replies, add };
}

test("a reserved channel is never interrupted, and works through an unload, a restore and a new connection", () => {
  const { guest, id, post, replies, add } = reserved();
  expect([add(2), guest.synic.events]).toEqual([2, []]);
  guest.post(UNLOAD);
  const saved = guest.replaceServer();
  guest.server.offer(new Adder());
  guest.server.restore(saved);
  guest.server.proceed();
  expect([add(3), guest.connect(), add(4), guest.synic.events]).toEqual([5, [], 9, []]);

  post(CLOSE_RESERVED, id, 0, 5);
  const [response, offer] = replies();
  expect([response, offer.slice(0, 3)]).toEqual([
    [0, 5, 20, 0, id],
    [0, 2, 1],
  ]);
});

test("it closes without a connection, and the answer waits until the device has let go of the rings", async () => {
  let release;
  const slow = Object.assign(new Adder(), {
    open: () => ({ poll() {}, close: () => new Promise<void>((resolve) => (release = resolve)) }),
  });
  const { guest, id, post, replies } = reserved(slow);
  guest.post(UNLOAD);
  post(CLOSE_RESERVED, id, 1, 3);
  expect(replies()).toEqual([]);
  release();
  await tick();
  expect(replies()).toEqual([[1, 3, 20, 0, id]]);
  expect(guest.connect()).toHaveLength(1);
});

test("other requests leave it open, and a reset closes it", async () => {
  const { guest, id, handle, add } = reserved();
  for (const type of [7, 11, 13]) expect(guest.post(type, words(id, handle))).toEqual([]);
  expect(guest.createGpadl(id, guest.allocate(2)).status).not.toBe(0);
  expect(guest.requestOpen(id, handle, 2)).not.toBe(0);
  expect(add(1)).toBe(1);
  await guest.server.reset();
  expect([add(1), guest.contact(), offersIn(guest.post(3)).length]).toEqual([undefined, true, 1]);
});
