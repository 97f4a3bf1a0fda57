// Ring indices and packet frames that are wrong, that change as the host reads them, or that share pages.

import assert from "node:assert/strict";
import { query } from "../../../src/base/inspect.ts";
import { IntegrationServices } from "../../../src/devices/integration/services.ts";
import { StorageController } from "../../../src/devices/storage/storvsp/controller.ts";
import { OverlayDisk } from "../../../src/disk/layers/overlay-disk.ts";
import { FakeGuest, gpaDirect, Word, words } from "../../../src/vmbus/testing/fake-guest.ts";
import type { Random } from "../../cpu/random.ts";
import { HostileMemory } from "../hostile-memory.ts";
import { mutateInPlace, nearly } from "../mutate.ts";
import type { Target } from "../target.ts";

const PAGE = 4096;
const PAGES = 12;
/** The storage protocol's opening, and then a READ (10) of one sector. */
const REQUESTS = [words(7, 1, 0), words(9, 1, 0, 0x602), words(8, 1, 0), words(3, 1, 0, 0, 0, 0x1_140a, 512, 0x28, 0, 1)];

function packet(random: Random, step: number): Buffer {
  const extension = step < 3 ? Buffer.alloc(0) : gpaDirect(512, random.below(PAGE - 512), [random.below(PAGES + 1)]);
  const length = 16 + extension.length + 64;
  const header = words((step < 3 ? 6 : 9) | ((2 + extension.length / 8) << 16), (length / 8) | (1 << 16), step, 0);
  const bytes = Buffer.concat([header, extension, REQUESTS[Math.min(step, 3)]!], length + 8);
  if (random.oneIn(12)) mutateInPlace(random, bytes.subarray(0, random.pick([8, 40])));
  return bytes;
}

export default {
  cases: 150_000,
  reaches: ["answered", "stopped"],
  prepare() {
    const memory = new HostileMemory(PAGES * PAGE);
    const ram = Buffer.from(memory.shared, memory.ram.byteOffset, memory.size);
    return async (random, tally) => {
      const guest = new FakeGuest(memory);
      const controller = new StorageController({ memory });
      controller.attach(0, OverlayDisk.empty(512, 8));
      const services = new IntegrationServices({ now: () => 0, referenceTime: () => 0n });
      for (const device of [controller, services.devices[0]!]) guest.server.offer(device);
      const offers = guest.connect();
      for (let opening = 0; opening < 8; opening++) {
        const offer = offers[Number(random.oneIn(5))]!;
        const pages = [0, 1, 2, 3].map((page) => (random.oneIn(15) ? random.below(4) : page));
        const [outgoing, data, incoming] = pages.map((page) => page * PAGE) as [number, number, number];
        ram.fill(0, 0, 4 * PAGE);
        let index = 8 * random.below(PAGE / 8);
        for (const control of [outgoing, incoming]) ram.set(words(index, index), control);
        const { handle } = guest.createGpadl(offer.id, pages);
        assert.equal(guest.requestOpen(offer.id, handle, 2), 0);
        memory.racer = random.oneIn(3) ? random : undefined;
        for (let step = 0, stopped = false; step < 60 && !stopped; step++) {
          for (const byte of packet(random, step)) ram[data + (index++ % PAGE)] = byte;
          ram.writeUInt32LE(nearly(random, index % PAGE, 60), outgoing + Word.WRITE_INDEX);
          const word = random.pick([outgoing, incoming]) + random.pick(Object.values(Word));
          if (random.oneIn(15)) ram.writeUInt32LE(nearly(random, 8 * random.below(PAGE / 8), 2), word);
          const before = ram.readUInt32LE(incoming + Word.WRITE_INDEX);
          guest.synic.eventPorts.get(offer.connectionId)!();
          const written = ram.readUInt32LE(incoming + Word.WRITE_INDEX);
          if (!random.oneIn(8)) ram.writeUInt32LE(written, incoming + Word.READ_INDEX);
          stopped = written === before && random.oneIn(3) && "error" in (query(guest.server, `channels/${offer.id}`, 1) as object);
          tally(stopped ? "stopped" : written === before ? "silent" : "answered");
        }
        memory.racer = undefined;
        guest.post(11, words(offer.id, handle));
        while (guest.server.settle()) await guest.server.settle();
        guest.take();
      }
      await guest.server.reset();
      memory.checkAndClear();
    };
  },
} satisfies Target;
