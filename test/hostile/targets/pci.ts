// Virtual PCI's messages, configuration space and MSI-X table, with an NVMe controller behind them.

import assert from "node:assert/strict";
import { query } from "../../../src/base/inspect.ts";
import { FakeNvme, REGISTERS, TABLE } from "../../../src/devices/nvme/testing/fake-nvme.ts";
import { MESSAGE_BASE, WINDOW } from "../../../src/devices/pci/testing/fake-pci.ts";
import { OverlayDisk } from "../../../src/disk/layers/overlay-disk.ts";
import { words } from "../../../src/vmbus/testing/fake-guest.ts";
import { HostileMemory } from "../hostile-memory.ts";
import { mutateState } from "../mutate-state.ts";
import { edgy, mutate } from "../mutate.ts";
import { attempt, type Target } from "../target.ts";

const MESSAGES = [
  [0x13, 0x1_0004],
  [0x01],
  [0x05, 0],
  [0x07, 0, WINDOW, 0],
  [0x08],
  [0x0f, 0, 0],
  [0x11, 0],
  [0x16, 0],
  [0x14, 0, 0x1_0031, 0, 1, 0],
  [0x17, 0, 0x1_0031, 1],
  [0x1b, 0, 0x31, 0x1_0000, 1],
  [0x15, 0, 0, 1, 0xfee0_0000, 0],
].map(([type, ...body]) => words(MESSAGE_BASE + type, ...body));
const PLACES = [
  [WINDOW, 8],
  [WINDOW + 0x1000, 0x110],
  [TABLE, 0x120],
  [TABLE + 0x800, 16],
  [REGISTERS, 0x40],
];

export default {
  cases: 100_000,
  reaches: ["granted", "denied", "accessed", "restore accepted", "restore refused"],
  prepare() {
    const memory = new HostileMemory(0x6_0000);
    return async (random, tally) => {
      const disks = [OverlayDisk.empty(512, 64, false)];
      const nvme = await new FakeNvme(memory).start(disks);
      const { platform, pci } = nvme;
      for (let step = 0; step < 100; step++) {
        if (random.oneIn(2)) {
          const message = random.pick(MESSAGES);
          pci.channel.send(random.oneIn(2) ? mutate(random, message) : message, { flags: random.below(2) });
          const reply = pci.channel.receiveAll().find(({ type }) => type === 11);
          tally(reply ? (reply.payload.readInt32LE(0) < 0 ? "denied" : "granted") : "silent");
        } else {
          const [[start, length], size] = [random.pick(PLACES), random.pick([1, 2, 4, 4, 8])];
          const address = start + (random.below(length) & -size);
          await platform.io.readMmio(address, size);
          await platform.io.writeMmio(address, edgy(random, size * 8), size);
          tally("accessed");
        }
      }
      for (const { vp, vector } of platform.interrupts) assert(vp < platform.vpCount && vector >= 16 && vector <= 255);
      assert.doesNotMatch(JSON.stringify(query(platform.buses)), /NaN|undefined/);
      // Whatever the guest has done can be saved and restored.
      await nvme.restore(disks);
      const saved = platform.replace();
      await nvme.plug(disks);
      tally(`restore ${await attempt(() => platform.guest.server.restore(mutateState(random, saved)))}`);
      await platform.guest.server.reset();
      memory.checkAndClear();
    };
  },
} satisfies Target;
