// NVSP and RNDIS messages of every kind, while frames arrive and the machine is saved.

import { query } from "../../../src/base/inspect.ts";
import { threadTrace } from "../../../src/base/trace.ts";
import { FakeNetvsc, nvsp, oidRequest, rndis, rndisPacket, rssParameters } from "../../../src/devices/net/testing/fake-netvsc.ts";
import { Oid } from "../../../src/devices/net/netvsp/protocol.ts";
import { wireFrames } from "../../../src/net/frame.ts";
import { GUEST_MAC, tcpFrame } from "../../../src/net/testing/frames.ts";
import { FakeGuest, words } from "../../../src/vmbus/testing/fake-guest.ts";
import type { Random } from "../../cpu/random.ts";
import { HostileMemory } from "../hostile-memory.ts";
import { mutateState } from "../mutate-state.ts";
import { edgyNumber, mutate, nearly } from "../mutate.ts";
import { attempt, type Target } from "../target.ts";

const PAGES = 512;

function message(random: Random): Buffer {
  const frame = tcpFrame("10.0.2.2", 80, 0x10, { data: Buffer.alloc(random.below(random.oneIn(5) ? 9000 : 100)), to: GUEST_MAC });
  const transport = nearly(random, 34, 6, 10);
  const offloads = [{}, { 0: (transport << 16) | random.below(32) }, { 2: (transport << 20) | nearly(random, 1000, 4, 20) }];
  const parameter = Buffer.concat([words(20, 28, 2, 48, 24), Buffer.from("NetworkAddress020000000001", "utf16le")]);
  const values = [
    words(edgyNumber(random)),
    rssParameters(Buffer.alloc(40, 7), [0, 1, 2, 9]),
    parameter,
    Buffer.alloc(28, random.below(3)),
  ];
  const made = random.oneIn(2)
    ? rndisPacket(frame, { ...random.pick(offloads), ...(random.oneIn(4) && { 6: random.u32() }) })
    : random.oneIn(8)
      ? rndis(random.below(10), words(1, 1, 0, 0))
      : oidRequest(random.pick([4, 5]), random.pick(Object.values(Oid)), random.pick(values));
  return random.oneIn(2) ? Buffer.from(mutate(random, made, [0, 8, 16, 24, 32, 40, 48, 56, 64, 72, 80])) : made;
}

export default {
  cases: 100_000,
  reaches: ["frame", "refused", "answered", "restore accepted", "restore refused"],
  prepare() {
    const memory = new HostileMemory(PAGES * 4096);
    return async (random, tally) => {
      threadTrace.enabled = random.oneIn(4);
      const driver = new FakeNetvsc(new FakeGuest(memory)).start({
        version: random.pick([2, 0x5_0000, 0x6_0001]),
        slots: random.pick([1, 6, 70]),
      });
      if (random.oneIn(2)) driver.openSubchannels(2);
      for (let step = 0; step < 40; step++) {
        const [channel, bad] = [random.pick(driver.channels), driver.adapter.counts.badRequests];
        const sent = message(random);
        if (!random.oneIn(8))
          driver.post(sent, { channel, inSection: random.oneIn(2) ? 0 : random.below(Math.min(sent.length, 7000) + 1) });
        else
          channel.send(
            nvsp(
              random.pick([1, 101, 104, 106, 107, 125, 133, 103, 7]),
              nearly(random, driver.receiveGpadl, 2),
              edgyNumber(random),
              edgyNumber(random),
            ),
          );
        if (random.oneIn(10)) channel.send(words(108, 1), { type: 11, id: random.below(80) });
        if (random.oneIn(200)) driver.guest.post(11, words(driver.channels[0].offer.id, driver.receiveGpadl));
        if (random.oneIn(100)) driver.guest.post(7, words(channel.offer.id));
        tally(driver.adapter.counts.badRequests > bad ? "refused" : driver.sent.length > 0 ? "frame" : "answered");
        // What one guest sends, another may get.
        for (const frame of driver.sent.splice(0)) {
          for (const bytes of wireFrames(frame).slice(0, 2)) driver.adapter.deliver({ bytes });
          driver.adapter.deliver(frame);
        }
        if (random.oneIn(10)) driver.adapter.setLink(random.oneIn(2));
        await undefined;
        // A guest that has named its rings as its receive buffer can no longer read them.
        const announced = random.oneIn(4)
          ? []
          : await Promise.resolve()
              .then(() => channel.receiveAll())
              .catch(() => []);
        for (const { type, id } of announced) if (type === 7) channel.send(words(108, 1), { type: 11, id });
      }
      query(driver.adapter);
      if (random.oneIn(2)) driver.restore();
      else tally(`restore ${await attempt(() => driver.restore((state) => mutateState(random, state)))}`);
      driver.adapter.deliver({ bytes: tcpFrame("10.0.2.2", 80, 2, { to: GUEST_MAC }) });
      await driver.guest.server.reset();
      memory.checkAndClear();
    };
  },
} satisfies Target;
