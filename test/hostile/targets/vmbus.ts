// Control messages and GPADLs in any order, against devices that come, go and are slow to close.

import assert from "node:assert/strict";
import { query } from "../../../src/base/inspect.ts";
import { threadTrace } from "../../../src/base/trace.ts";
import type { VmbusDevice } from "../../../src/vmbus/device.ts";
import { FakeGuest, offersIn, words } from "../../../src/vmbus/testing/fake-guest.ts";
import type { Random } from "../../cpu/random.ts";
import { HostileMemory } from "../hostile-memory.ts";
import { mutate, nearly } from "../mutate.ts";
import type { Target } from "../target.ts";

const PAGES = 64;
const CLASS_ID = "00000000-0000-0000-0000-0000000000aa";

/** Sends every packet back. */
function echo(index: number, random: Random): VmbusDevice {
  return {
    offer: { name: "echo", classId: CLASS_ID, instanceId: CLASS_ID.slice(0, -4) + String(index).padStart(4, "0") },
    open: (channel) => ({
      poll() {
        for (let packet = channel.receive(); packet; packet = channel.receive()) channel.send(packet);
      },
      close: () => (random.oneIn(3) ? Promise.resolve() : undefined),
      save: () => new Uint8Array(0),
    }),
  };
}

/** What a driver would send, with now and then a wrong value. */
function messages(random: Random): Buffer[] {
  const near = (value: number, bits = 32) => nearly(random, value, 25, bits);
  const channel = near(random.between(1, 3));
  const gpadl = near(channel * 16 + random.below(2));
  const message = (type: number, ...body: number[]) => words(type, 0, ...body);
  switch (random.below(16)) {
    case 0:
      return [message(14, near(random.pick([0x5_0003, 0x5_0000, 0x4_0001, 0x2_0004, 13])), near(0), near(2), 0), message(3)];
    case 1:
      return [random.oneIn(4) ? message(16) : message(near(random.below(26)), channel, gpadl)];
    case 2:
      return [message(random.pick([7, 7, 13]), channel)];
    case 3:
      return [message(11, channel, gpadl)];
    case 4:
      return [message(22, channel, near(random.below(2)))];
    case 5:
      // A reserved channel is opened, and either stays open for the messages that follow or is closed at once.
      return [message(18, channel, near(0), near(3), gpadl, near(2)), message(19, channel, near(0), near(3))].slice(
        0,
        random.between(1, 2),
      );
    case 6:
    case 7:
    case 8:
    case 9:
      return [message(5, channel, random.u32(), gpadl, near(0), near(2))];
    default: {
      const ranges = Array.from({ length: random.oneIn(6) ? random.below(4) : 1 }, () => {
        const count = random.oneIn(8) ? random.below(70) : 4;
        const pages = Array.from({ length: count }, () => [nearly(random, random.below(PAGES), 200), nearly(random, 0, 400)]);
        return [near(count * 4096), near(0), ...pages.flat()];
      });
      const list = ranges.flat();
      const parts = [message(8, channel, gpadl, near(list.length * 4, 16) | (near(ranges.length, 16) << 16), ...list.slice(0, 54))];
      for (let at = 54; at < list.length && !random.oneIn(10); at += 56) parts.push(message(9, 0, gpadl, ...list.slice(at, at + 56)));
      return parts;
    }
  }
}

function outcomeOf(reply: Buffer | undefined): string {
  const type = reply?.readUInt32LE(0);
  if (type === 6 || type === 10) return `${type === 6 ? "open" : "GPADL"} ${reply!.readUInt32LE(16) === 0 ? "accepted" : "refused"}`;
  if (type === 20) return "reserved channel closed";
  return reply ? "answered" : "silent";
}

export default {
  cases: 150_000,
  reaches: ["open accepted", "open refused", "GPADL accepted", "GPADL refused", "reserved channel closed"],
  prepare() {
    const memory = new HostileMemory(PAGES * 4096);
    return async (random, tally) => {
      threadTrace.enabled = random.oneIn(4);
      const guest = new FakeGuest(memory);
      const devices = new Set([1, 2, 3].map((index) => echo(index, random)));
      for (const device of devices) guest.server.offer(device);
      if (!random.oneIn(10)) guest.connect();
      for (let step = 0; step < 60; step++) {
        for (const message of messages(random)) {
          const bytes = random.oneIn(10) ? mutate(random, message).subarray(0, 240) : new Uint8Array(message);
          guest.synic.messagePorts.get(random.pick([1, 4]))!(bytes, 1);
          tally(outcomeOf(guest.take()[0]));
        }
        for (const signal of guest.synic.eventPorts.values()) signal();
        if (random.oneIn(3)) await guest.server.settle();
        if (random.oneIn(40)) {
          const gone = random.pick([...devices]);
          devices.delete(gone);
          void guest.server.rescind(gone);
          const added = echo(step + 4, random);
          devices.add(added);
          guest.server.offer(added);
        }
      }
      query(guest.server);

      // Whatever the guest has done, its machine can be saved and restored, and the next kernel finds every device.
      while (guest.server.settle()) await guest.server.settle();
      const saved = guest.replaceServer();
      for (const device of devices) guest.server.offer(device);
      guest.server.restore(saved);
      guest.server.proceed();
      await guest.server.reset();
      guest.take();
      assert(guest.contact());
      assert.equal(offersIn(guest.post(3)).length, devices.size);
      assert.equal(guest.synic.eventPorts.size, 0);
      memory.checkAndClear();
    };
  },
} satisfies Target;
