// NVMe commands, PRP lists and doorbells that are wrong, or that change as the controller reads them.

import assert from "node:assert/strict";
import { query } from "../../../src/base/inspect.ts";
import { CC, commandBytes, DATA, FakeNvme, REGISTERS } from "../../../src/devices/nvme/testing/fake-nvme.ts";
import { OverlayDisk } from "../../../src/disk/layers/overlay-disk.ts";
import { noise, SlowDisk } from "../../../src/disk/testing/fakes.ts";
import { words } from "../../../src/vmbus/testing/fake-guest.ts";
import type { Random } from "../../cpu/random.ts";
import { HostileMemory } from "../hostile-memory.ts";
import { mutateState } from "../mutate-state.ts";
import { edgyNumber, mutateInPlace } from "../mutate.ts";
import { attempt, type Target } from "../target.ts";

const [LIST, RANGES] = [DATA + 0x8000, DATA + 0x9000];

function adminCommand(random: Random) {
  const [opcode, ...rest] = random.pick([
    [0x00, 2],
    [0x01, 0x7_0002, 0x1_0001],
    [0x02, 0x7f_0001 + random.below(6), 0, random.below(3) * 4],
    [0x04, 2],
    [0x05, 0x7_0002, 0x1_0003],
    [0x06, random.below(5)],
    [0x08, 1 | (random.below(8) << 16)],
    [0x09, random.below(13), random.below(0x102)],
    [0x0a, random.below(13) | (random.below(4) << 8)],
    [0x0c],
  ]);
  return commandBytes(opcode, { id: random.below(64), namespace: random.below(4), words: rest });
}

function ioCommand(random: Random) {
  const opcode = random.pick([0, 1, 2, 8, 9]);
  const fields = opcode === 9 ? { prp1: RANGES, words: [1, 4] } : { prp2: LIST, words: [random.below(100), 0, random.below(40)] };
  return commandBytes(opcode, { id: random.below(64), namespace: random.between(1, 2), ...fields });
}

export default {
  cases: 100_000,
  reaches: ["succeeded", "failed", "restore accepted", "restore refused"],
  prepare() {
    const memory = new HostileMemory(0x6_0000);
    const content = noise(128 * 512);
    return async (random, tally) => {
      const disks = [new SlowDisk(content), OverlayDisk.empty(512, 128, false)];
      const nvme = await new FakeNvme(memory).start(disks);
      if (random.oneIn(4)) nvme.namespaces[0].faults = { dropCompletions: 3, errors: [{ sector: 50, count: 5 }] };
      memory.racer = random.oneIn(4) ? random : undefined;
      for (let step = 0; step < 100; step++) {
        const lists = words(...[1, 2, 3, 4, 5].flatMap((page) => [DATA + page * 4096, 0]));
        const ranges = words(0, 8, 0, 0, 0, 8, 64, 0);
        const [queue, command] = random.oneIn(2) ? [nvme.admin, adminCommand(random)] : [nvme.io, ioCommand(random)];
        if (random.oneIn(2)) mutateInPlace(random, random.pick([command, command, lists, ranges]));
        memory.write(LIST, lists);
        memory.write(RANGES, ranges);
        queue.push(command);
        if (random.oneIn(50)) nvme.pci.write(REGISTERS + 0x1000 + 4 * random.below(40), edgyNumber(random));
        if (random.oneIn(300)) nvme.pci.write(CC, edgyNumber(random));
        if (random.oneIn(20)) nvme.controller.resized(1);
        if (random.oneIn(3)) await nvme.device.settle();
        const completion = queue.take();
        tally(completion ? (completion.status ? "failed" : "succeeded") : "silent");
      }
      memory.racer = undefined;
      assert.doesNotMatch(JSON.stringify(query(nvme.device)), /NaN|undefined/);
      // Whatever the guest has done can be saved and restored.
      await nvme.restore(disks);
      tally(`restore ${await attempt(() => nvme.restore(disks, (state) => mutateState(random, state)))}`);
      await nvme.device.reset();
      memory.checkAndClear();
    };
  },
} satisfies Target;
