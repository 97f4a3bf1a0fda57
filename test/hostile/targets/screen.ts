// Messages to the video adapter, the keyboard and the mouse, and their saved state, while the screen is being painted.

import assert from "node:assert/strict";
import { query } from "../../../src/base/inspect.ts";
import { typing } from "../../../src/devices/keyboard/keys.ts";
import * as hid from "../../../src/devices/mouse/protocol.ts";
import { Painter } from "../../../src/devices/video/painter.ts";
import * as wire from "../../../src/devices/video/protocol.ts";
import { screenRig } from "../../../src/devices/video/testing/rig.ts";
import { publishedRegions } from "../../../src/memory/regions.ts";
import { Channel } from "../../../src/vmbus/channel.ts";
import type { ChannelHandler } from "../../../src/vmbus/device.ts";
import { PacketType } from "../../../src/vmbus/protocol.ts";
import { words } from "../../../src/vmbus/testing/fake-guest.ts";
import type { Random } from "../../cpu/random.ts";
import { mutateState } from "../mutate-state.ts";
import { mutate, nearly } from "../mutate.ts";
import { attempt, type Target } from "../target.ts";

function videoMessage(random: Random): Uint8Array {
  const near = (value: number) => nearly(random, value);
  const side = random.below(12);
  const bodies: [number, ...Uint8Array[]][] = [
    [1, words(0x5_0003)],
    [3, wire.MemoryLocation.encode({ isGiven: 1, address: near(random.pick([0xf800_0000, 0xfe20_0000])) })],
    [5, wire.ModeUpdate.encode({ active: near(1), depth: near(32), width: near(64), height: near(48), pitch: near(256), offset: near(0) })],
    [7, wire.PointerPosition.encode({ visible: 1, x: near(random.below(80) - 10), y: near(40) })],
    [
      8,
      wire.PointerShape.encode({ part: random.pick([0, 1, 255, 255]), hasAlpha: 1, width: near(side), height: 1 }),
      new Uint8Array(side * 4),
    ],
    [10, Uint8Array.of(0, near(side)), words(...Array.from({ length: side * 4 }, () => near(random.below(99))))],
    [13, Uint8Array.of(random.below(256))],
  ];
  const [type, ...parts] = random.pick(bodies);
  return wire.message(type, Buffer.concat(parts));
}

const MESSAGES = [
  videoMessage,
  (random: Random) => words(random.pick([1, 1, 4]), 0x1_0000),
  (random: Random) => hid.message(random.pick([0, 3]), words(hid.VERSION)),
];

export default {
  cases: 100_000,
  reaches: ["video accepted", "video refused", "keyboard accepted", "mouse accepted", "restore accepted", "restore refused"],
  prepare() {
    const { memory } = screenRig();
    const rings = [memory.lockPages([0, 1]), memory.lockPages([2, 3])] as const;
    return async (random, tally) => {
      const { adapter, keyboard, mouse, devices, surface } = screenRig(memory);
      const index = random.pick([0, 0, 1, 2]);
      const device = devices[index];
      const painter = new Painter(adapter.display.picture, surface);
      let guest!: Channel;
      let handler: ChannelHandler | undefined;
      const open = (saved?: Uint8Array) => {
        void handler?.close();
        for (const ring of rings) ring.pages[0]!.fill(0, 0, 16);
        guest = new Channel(rings[0], rings[1], () => {});
        handler = device.open(new Channel(rings[1], rings[0], () => {}), saved);
      };
      open();
      for (let step = 0; step < 100; step++) {
        const before = device.inspect().badRequests;
        const payload = MESSAGES[index](random);
        guest.send({ type: PacketType.IN_BAND, payload: random.oneIn(5) ? mutate(random, payload) : payload });
        handler!.poll();
        tally(`${device.offer.name} ${device.inspect().badRequests > before ? "refused" : "accepted"}`);
        if (random.oneIn(30)) while (guest.receive());
        if (random.oneIn(10)) void keyboard.strike(typing("Aa"));
        if (random.oneIn(4)) mouse.act([{ press: 1 }, { x: step, y: step }]);
        if (random.oneIn(40)) tally(`restore ${await attempt(() => device.restore(mutateState(random, device.save())))}`);
        if (random.oneIn(40)) tally(`restore ${await attempt(() => open(mutateState(random, handler!.save!())))}`);
        if (index > 0 || !random.oneIn(20)) continue;
        painter.damageAll();
        painter.paint();
        assert(publishedRegions(memory.shared)[1].gpa >= 0xe000_0000, "video memory has moved over RAM");
      }
      query(device);
      void handler!.close();
    };
  },
} satisfies Target;
