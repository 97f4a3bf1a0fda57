// The registers of a virtio device, and descriptor chains that are wrong or that change as the host reads them.

import assert from "node:assert/strict";
import { query } from "../../../src/base/inspect.ts";
import { type VirtioDevice, VirtioMmio } from "../../../src/virtio/mmio.ts";
import { Descriptor, DescriptorFlags, DeviceStatus, MMIO_SIZE, Register, Ring } from "../../../src/virtio/protocol.ts";
import type { Random } from "../../cpu/random.ts";
import { HostileMemory } from "../hostile-memory.ts";
import { mutateState } from "../mutate-state.ts";
import { edgy, mutateInPlace, nearly } from "../mutate.ts";
import { attempt, type Target } from "../target.ts";

const [DESCRIPTORS, AVAILABLE, USED, INDIRECT, BUFFERS, RAM] = [0x100, 0x400, 0x800, 0xc00, 0x1000, 0x4000];
const SIZE = 8;
const MAX_REQUEST = 0x2000;

const echo: VirtioDevice = {
  id: 1,
  queueCount: 2,
  config: new Uint8Array(12),
  maxRequest: MAX_REQUEST,
  handle: async (request, room) => request.subarray(0, room),
  reset: async () => {},
};

function writeChain(random: Random, ram: Uint8Array): void {
  const indirect = random.oneIn(3);
  const count = random.between(1, 6);
  const table = ram.subarray(indirect ? INDIRECT : DESCRIPTORS).subarray(0, count * Descriptor.size);
  for (let index = 0; index < count; index++) {
    const flags = (index < count - 1 ? DescriptorFlags.NEXT : 0) | (index >= count / 2 ? DescriptorFlags.WRITE : 0);
    const address = random.oneIn(40) ? random.below(RAM + 64) : BUFFERS + 64 * random.below(100);
    Descriptor.write(table, { address, length: nearly(random, 64, 40), flags, next: index + 1 }, index * Descriptor.size);
  }
  if (indirect)
    Descriptor.write(ram, { address: INDIRECT, length: nearly(random, table.length, 20), flags: DescriptorFlags.INDIRECT }, DESCRIPTORS);
  if (random.oneIn(5)) mutateInPlace(random, table);
}

export default {
  cases: 200_000,
  reaches: ["answered", "needs reset", "restore accepted", "restore refused"],
  prepare() {
    const memory = new HostileMemory(RAM);
    const ram = Buffer.from(memory.shared, memory.ram.byteOffset, RAM);
    return async (random, tally) => {
      let transport = new VirtioMmio(echo, memory, { set: () => {} });
      const start = async () => {
        await transport.write(Register.STATUS, 0n);
        ram.fill(0, 0, BUFFERS);
        const registers = {
          DRIVER_FEATURES_SELECT: 1,
          DRIVER_FEATURES: 1,
          QUEUE_SIZE: SIZE,
          DESCRIPTORS_LOW: DESCRIPTORS,
          AVAILABLE_LOW: AVAILABLE,
          USED_LOW: USED,
          QUEUE_READY: 1,
          STATUS: 0xf,
        };
        for (const [name, value] of Object.entries(registers)) await transport.write(Register[name], BigInt(nearly(random, value, 50)));
        memory.racer = random.oneIn(4) ? random : undefined;
      };
      await start();
      for (let step = 0; step < 150; step++) {
        writeChain(random, ram);
        ram.writeUInt16LE(nearly(random, 0, 50, 16), AVAILABLE + Ring.ENTRIES + 2 * random.below(SIZE));
        ram.writeUInt16LE(nearly(random, (ram.readUInt16LE(AVAILABLE + Ring.INDEX) + 1) & 0xffff, 50, 16), AVAILABLE + Ring.INDEX);
        const used = ram.readUInt16LE(USED + Ring.INDEX);
        await transport.write(Register.QUEUE_NOTIFY, 0n);
        // The guest goes on while the device works.
        for (let access = 0; random.oneIn(access ? 2 : 12); access++) {
          const offset = random.oneIn(4) ? random.below(MMIO_SIZE) : random.pick(Object.values(Register));
          transport.read(offset, random.pick([1, 2, 4, 8]));
          await transport.write(offset, edgy(random, 64));
        }
        await transport.settle();
        const failed = (Number(transport.read(Register.STATUS, 4)) & DeviceStatus.NEEDS_RESET) !== 0;
        const answered = ram.readUInt16LE(USED + Ring.INDEX) !== used;
        tally(failed ? "needs reset" : answered ? "answered" : "silent");
        if (failed) assert.doesNotMatch(JSON.stringify(query(transport)), /NaN|undefined|Invalid|out of (bounds|range)/);
        if (random.oneIn(40)) {
          // Whatever the guest has written to the registers can be saved.
          const saved = transport.save();
          transport = new VirtioMmio(echo, memory, { set: () => {} });
          transport.restore(saved);
          tally(`restore ${await attempt(() => transport.restore(mutateState(random, saved)))}`);
        } else if (failed || !answered) {
          await start();
        }
      }
      await transport.reset();
      memory.checkAndClear();
    };
  },
} satisfies Target;
