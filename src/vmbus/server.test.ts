import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { query } from "../base/inspect.ts";
import { type Channel, MAX_PACKETS_IN_A_ROW } from "./channel.ts";
import { MAX_GPADLS } from "./gpadl-table.ts";
import { MAX_QUEUED_MESSAGES } from "./server.ts";
import { FakeGuest, offersIn, tick, Word, words } from "./testing/fake-guest.ts";

/** Answers each packet with its own payload. */
class Echo {
  readonly offer;
  closes = 0;
  /** What closing waits for. */
  busy: Promise<void> | undefined;

  constructor(instance = 1) {
    const instanceId = `00000000-0000-0000-0000-${String(instance).padStart(12, "0")}`;
    this.offer = { name: "echo", classId: "ba6163d9-04a1-4d29-b605-72e2ffb1dc7f", instanceId };
  }

  open(channel: Channel) {
    let reply;
    return {
      poll() {
        while (!reply || channel.send(reply)) {
          const packet = channel.receive();
          reply = packet && { type: 11, transactionId: packet.transactionId, payload: packet.payload.slice() };
          if (!reply) return;
        }
      },
      close: () => (this.closes++, this.busy),
    };
  }
}

function connected() {
  const guest = new FakeGuest();
  const device = new Echo();
  guest.server.offer(device);
  const [offer] = guest.connect();
  return { guest, device, offer, inspect: (path) => query(guest.server, path) };
}

function opened(pagesPerRing = 2) {
  const parts = connected();
  return { ...parts, channel: parts.guest.open(parts.offer, pagesPerRing) };
}

function hold(device: Echo) {
  let release;
  device.busy = new Promise((resolve) => (release = resolve));
  return () => (release(), tick());
}

const types = (messages: Buffer[]) => messages.map((message) => message.readUInt32LE(0));

describe("contact", () => {
  test.each([0x2_0004, 0x3_0000, 0x4_0000, 0x4_0001, 0x5_0000, 0x5_0001, 0x5_0002, 0x5_0003])("version %d is accepted", (version) =>
    expect(new FakeGuest().contact(version)).toBe(true),
  );

  test("a guest whose version is refused tries an older one", () => {
    const guest = new FakeGuest();
    expect(guest.contact(0x6_0000)).toBe(false);
    expect(guest.post(3)).toEqual([]);
    expect(guest.post(14, words(0x5_0003, 0, 2, 0, 0, 0, 0, 0), 4)).toEqual([words(15, 0, 1, 1)]);
    expect(query(guest.server, "version")).toBe("5.3");
  });

  test("messages go to the processor and the SINT that the guest named", () => {
    const { synic } = new FakeGuest();
    synic.messagePorts.get(4)!(words(14, 0, 0x5_0003, 1, 7, 0, 0, 0, 0, 0), 1);
    expect(synic.messages).toMatchObject([{ vp: 1, sint: 7 }]);
  });

  test("a kernel that makes contact without an unload before it starts afresh", () => {
    const { guest, device, inspect } = opened();
    const [offer] = guest.connect();
    expect(device.closes).toBe(1);
    expect(inspect("gpadls")).toEqual({});
    expect(guest.open(offer).send(words(1))).toBe(true);
  });
});

describe("offers", () => {
  test("each device is offered, and then the end is marked", () => {
    const guest = new FakeGuest();
    guest.server.offer(new Echo(1));
    guest.server.offer(new Echo(2));
    guest.contact();
    const messages = guest.post(3);
    expect(types(messages)).toEqual([1, 1, 4]);
    const [first, second] = offersIn(messages);
    expect(first.bytes.length).toBe(196);
    expect(first.bytes.toString("hex", 8, 24)).toBe("d96361baa104294db60572e2ffb1dc7f");
    // No monitor page, and a dedicated interrupt.
    expect([first.bytes[189], first.bytes.readUInt16LE(190)]).toEqual([0, 1]);
    expect([first.id, second.id]).toEqual([1, 2]);
    expect(first.connectionId).not.toBe(second.connectionId);
  });

  test("a device that comes later is offered at once, but not twice", () => {
    const { guest } = connected();
    guest.server.offer(new Echo(2));
    expect(offersIn(guest.take())).toMatchObject([{ id: 2 }]);
    expect(() => guest.server.offer(new Echo(2))).toThrow(/already/);
  });

  test("a rescinded channel's ID is used again only when the guest has released it", async () => {
    const { guest, device, offer, channel } = opened();
    await guest.server.rescind(device);
    expect(guest.take()).toEqual([words(2, 0, offer.id)]);
    expect(device.closes).toBe(1);
    guest.server.offer(new Echo(2));
    expect(offersIn(guest.take())).toMatchObject([{ id: 2 }]);
    expect(guest.requestOpen(offer.id, channel.gpadl, 2)).not.toBe(0);
    expect(guest.post(11, words(offer.id, channel.gpadl))).toEqual([words(12, 0, channel.gpadl)]);
    guest.post(13, words(offer.id));
    guest.server.offer(new Echo(3));
    expect(offersIn(guest.take())).toMatchObject([{ id: 1 }]);
  });

  test("the guest hears of a rescind only when the device has let go of its memory", async () => {
    const { guest, device } = opened();
    const release = hold(device);
    void guest.server.rescind(device);
    await tick();
    expect(guest.take()).toEqual([]);
    await release();
    expect(types(guest.take())).toEqual([2]);
  });
});

describe("GPADLs", () => {
  test.each([1, 26, 27, 54, 55, 4000])("one of %d pages is answered once, when it is whole", (count) => {
    const { guest, offer, inspect } = connected();
    const { handle, replies } = guest.createGpadl(offer.id, guest.allocate(count));
    expect(replies).toEqual([words(10, 0, offer.id, handle, 0)]);
    expect(Object.values(inspect("gpadls"))).toEqual([{ channelId: 1, complete: true, bytes: count * 4096 }]);
  });

  test("one that is outside memory, has a handle in use, or is for no channel is refused", () => {
    const { guest, offer, inspect } = connected();
    expect(guest.createGpadl(offer.id, [20, 0xf_ffff]).status).not.toBe(0);
    expect(guest.createGpadl(offer.id, [20], 5).status).toBe(0);
    expect(guest.createGpadl(offer.id, [22], 5).status).not.toBe(0);
    expect(guest.createGpadl(9, [22]).status).not.toBe(0);
    expect(Object.keys(inspect("gpadls"))).toEqual(["0x5"]);
  });

  test("their number is limited", () => {
    const { guest, offer } = connected();
    const statuses = Array.from({ length: MAX_GPADLS + 1 }, () => guest.createGpadl(offer.id, [20]).status);
    expect(statuses.findIndex((status) => status !== 0)).toBe(MAX_GPADLS);
  });

  test("a teardown is answered only when the closed device has let go of the rings", async () => {
    const { guest, device, offer, channel } = opened();
    const release = hold(device);
    guest.post(7, words(offer.id));
    expect(guest.post(11, words(offer.id, channel.gpadl))).toEqual([]);
    await release();
    expect(guest.take()).toEqual([words(12, 0, channel.gpadl)]);
  });

  test("tearing down the rings of an open channel closes it", () => {
    const { guest, device, offer, channel } = opened();
    expect(types(guest.post(11, words(offer.id, channel.gpadl)))).toEqual([12]);
    expect(device.closes).toBe(1);
  });
});

describe("opening", () => {
  test("bad rings, a missing processor and a second opening are refused", () => {
    const { guest, offer } = connected();
    const { handle } = guest.createGpadl(offer.id, guest.allocate(4));
    for (const split of [0, 1, 3, 4, 0xffff_ffff]) expect(guest.requestOpen(offer.id, handle, split)).not.toBe(0);
    expect(guest.requestOpen(offer.id, handle + 1, 2)).not.toBe(0);
    expect(guest.requestOpen(offer.id, handle, 2, 2)).not.toBe(0);
    expect(guest.requestOpen(offer.id, handle, 2)).toBe(0);
    expect(guest.requestOpen(offer.id, handle, 2)).not.toBe(0);
  });

  test("a closed channel ignores signals, and can be opened again", () => {
    const { guest, offer, channel } = opened();
    guest.post(7, words(offer.id));
    channel.send(words(1));
    expect(channel.receive()).toBeUndefined();
    const again = guest.open(offer);
    again.send(words(2, 3));
    expect(again.receive()?.payload).toEqual(words(2, 3));
  });

  test("a channel's interrupts can move to another processor", () => {
    const { guest, offer, channel } = opened();
    expect(guest.post(22, words(offer.id, 1))).toEqual([words(24, 0, offer.id, 0)]);
    channel.send(words(1));
    expect(guest.synic.events).toEqual([{ vp: 1, sint: 2, flag: offer.id }]);
  });

  test("an unload is answered when every device has closed", async () => {
    const { guest, device, inspect } = opened();
    const release = hold(device);
    expect(guest.post(16)).toEqual([]);
    await release();
    expect(guest.take()).toEqual([words(17, 0)]);
    expect(inspect("")).toMatchObject({ state: "disconnected", channels: { 1: { state: "new" } } });
  });

  test("a reset sends nothing, and keeps the devices for the next guest", async () => {
    const { guest, device } = opened();
    await guest.server.reset();
    expect([guest.take(), device.closes]).toEqual([[], 1]);
    expect(guest.connect()).toHaveLength(1);
  });
});

describe("rings", () => {
  test("packets of any size come back whole and in order, however full the rings get", () => {
    const { channel } = opened();
    const step = fc.record({ payload: fc.uint8Array({ maxLength: 3000, size: "max" }), drain: fc.boolean() });
    fc.assert(
      fc.property(fc.array(step, { maxLength: 30 }), (steps) => {
        const received = [];
        for (const [id, { payload, drain }] of steps.entries()) {
          while (!channel.send(payload, { id })) received.push(channel.receive()!);
          if (drain) received.push(...channel.receiveAll());
        }
        received.push(...channel.receiveAll());
        expect(received.map(({ id }) => id)).toEqual([...steps.keys()]);
        steps.forEach(({ payload }, id) => expect(received[id].payload.subarray(0, payload.length).equals(payload)).toBe(true));
      }),
      { seed: 1, numRuns: 60 },
    );
  });

  test("the guest is interrupted only when its ring was empty and unmasked", () => {
    const { guest, channel } = opened();
    channel.send(words(1));
    channel.send(words(2));
    expect(guest.synic.events).toHaveLength(1);
    channel.receiveAll();
    channel.incoming.set(Word.MASK, 1);
    channel.send(words(3));
    expect(guest.synic.events).toHaveLength(1);
    channel.receiveAll();
    channel.incoming.set(Word.MASK, 0);
    channel.send(words(4));
    expect(guest.synic.events).toHaveLength(2);
  });

  test("a guest that waits for room is interrupted when there is some", () => {
    const { guest, channel } = opened();
    channel.incoming.set(Word.MASK, 1);
    while (channel.send(new Uint8Array(1000), { signal: false }));
    channel.outgoing.set(Word.PENDING_SEND_SIZE, 1024);
    channel.signal();
    expect(guest.synic.events).toHaveLength(1);
  });

  test.each([
    ["a write index past the end", (ring) => ring.set(Word.WRITE_INDEX, 4096)],
    ["an unaligned write index", (ring) => ring.set(Word.WRITE_INDEX, 28)],
    ["a packet longer than what was written", (ring) => ring.push(words(0x2_0006, 100, 0, 0, 0, 0))],
    ["a payload inside the header", (ring) => ring.push(words(0x1_0006, 2, 0, 0, 0, 0))],
    ["a payload past the packet's end", (ring) => ring.push(words(0x3_0006, 2, 0, 0, 0, 0))],
  ])("%s stops that channel alone", (_, corrupt) => {
    const { guest, channel, inspect } = opened();
    guest.server.offer(new Echo(2));
    const other = guest.open(offersIn(guest.take())[0]);
    corrupt(channel.outgoing);
    channel.signal();
    expect(inspect("channels/1/error")).toMatch(/not valid|does not fit/);
    expect(channel.receive()).toBeUndefined();
    other.send(words(5, 6));
    expect(other.receive()?.payload).toEqual(words(5, 6));
  });
});

describe("a broken driver", () => {
  test("no sequence of messages throws, or keeps the next guest from working", () => {
    const { guest } = connected();
    const word = fc.oneof(fc.nat(4), fc.constantFrom(0x5_0003, 0x1_0010, 0x1_0028, 4096, 16_384, 0xffff_ffff));
    const message = fc.tuple(fc.nat(25), fc.array(word, { maxLength: 20, size: "max" }), fc.nat(9));
    fc.assert(
      fc.property(fc.array(message, { maxLength: 40, size: "max" }), (messages) => {
        for (const [type, body, cut] of messages) {
          guest.synic.messagePorts.get(1)!(words(type, 0, ...body).subarray(0, cut === 0 ? 5 : undefined), 1);
        }
        guest.take();
        const channel = guest.open(guest.connect()[0]);
        channel.send(words(8, 9));
        expect(channel.receive()?.payload).toEqual(words(8, 9));
      }),
      { seed: 2, numRuns: 300 },
    );
  });

  test("replies that are never taken do not pile up", () => {
    const { guest, inspect } = connected();
    for (let i = 0; i < MAX_QUEUED_MESSAGES + 10; i++) guest.synic.messagePorts.get(1)!(words(11, 0, 1, 1), 1);
    expect([guest.take().length, inspect("droppedMessages")]).toEqual([MAX_QUEUED_MESSAGES, 10]);
  });
});

test("the inspect tree shows a channel's traffic and rings", () => {
  const { channel, inspect } = opened();
  channel.send(words(1, 2));
  expect(inspect("channels/1")).toMatchObject({
    name: "echo",
    state: "open",
    received: 1,
    sent: 1,
    incoming: { size: 4096, used: 0 },
    outgoing: { used: 32 },
  });
});

test("a guest that refills its ring as fast as it is read does not hold the thread", async () => {
  const guest = new FakeGuest();
  const total = 2 * MAX_PACKETS_IN_A_ROW;
  let received = 0;
  const open = (channel: Channel) => ({
    poll() {
      while (channel.receive()) if (++received < total) driver.send(new Uint8Array(8), { signal: false });
    },
    close() {},
  });
  guest.server.offer({ offer: new Echo().offer, open });
  const driver = guest.open(guest.connect()[0]);
  driver.send(new Uint8Array(8));
  expect(received).toBe(MAX_PACKETS_IN_A_ROW);
  while (received < total) await tick();
});
