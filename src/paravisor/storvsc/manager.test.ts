import { expect, test } from "vitest";
import { StorageController } from "../../devices/storage/storvsp/controller.ts";
import { OverlayDisk } from "../../disk/layers/overlay-disk.ts";
import { GuestMemory } from "../../memory/guest-memory.ts";
import { FakeStorvsp, StorvscManager } from "../../storvsc.ts";
import { DirectSynic } from "../../vmbus/direct-synic.ts";
import { DmaMemory } from "../../vmbus/dma-memory.ts";
import { VmbusServer } from "../../vmbus/server.ts";

async function firstByte(disk, sector) {
  const buffer = new Uint8Array(disk.sectorSize);
  await disk.read(sector, [buffer]);
  return buffer[0];
}

test("the next manager has the same drivers and disks without asking the host, and the old one stops", async () => {
  const host = new FakeStorvsp({ disks: { 0: { size: "1M" }, 9: { size: "3T" }, 200: { size: "2M", optical: true } }, versions: ["5.1"] });
  const first = await host.connect();
  const old = await Promise.all([0, 9, 200, 0].map((lun) => first.disk(lun)));
  expect(old[3]).toBe(old[0]);
  await old[1].write(2 ** 32, [new Uint8Array(512).fill(3)]);
  const asked = host.requests.length;
  // A field that a later build might add.
  const second = await host.connect({ state: Uint8Array.of(...first.save(), 0xf8, 0x01, 1) });
  const restored = await Promise.all([0, 9, 200].map((lun) => second.disk(lun)));
  expect(restored.map((disk) => disk.inspect())).toEqual(old.slice(0, 3).map((disk) => disk.inspect()));
  expect((await second.driver()).version).toBe("5.1");
  expect(host.requests).toHaveLength(asked);
  await expect(firstByte(old[1], 0)).rejects.toMatchObject({ code: "stopped" });
  await first.stop();
  expect(await firstByte(restored[1], 2 ** 32)).toBe(3);
});

test("the state that version 0.1.0 saved is restored", async () => {
  const state = Buffer.from(
    "CmwIg4AUEAEYAiJiCAEQgYAEGiRiYTYxNjNkOS0wNGExLTRkMjktYjYwNS03MmUyZmZiMWRjN2YiJDdhYjcxNTBlLTVjNTEtNGMwZC05ZDE1LTNmOGE2YjIxYzRlMCoOCAESCIAggSCCIIMgGAISTwokN2FiNzE1MGUtNWM1MS00YzBkLTlkMTUtM2Y4YTZiMjFjNGUwEIIMGICAQCIgCAQQgAQYgICAgBg4AUCAEEj/////D1IIMA4Vt3pRXAQ=",
    "base64",
  );
  const host = new FakeStorvsp({ disks: { 4: { size: "3T" } } });
  await (await host.connect({ rings: { toHost: 4096, fromHost: 4096 } })).driver();
  const disk = await (await host.connect({ state })).disk(4);
  expect(host.requests).toHaveLength(4);
  expect(disk).toMatchObject({ sectorSize: 512, sectorCount: 3 * 2 ** 31, canDiscard: true });
  expect(await firstByte(disk, 2 ** 32)).toBe(0);
});

test("it is not saved with a request in flight, and not restored from damaged state", async () => {
  const host = new FakeStorvsp();
  const manager = await host.connect();
  const disk = await manager.disk(0);
  host.delayMs = 1;
  const reading = firstByte(disk, 0);
  expect(() => manager.save()).toThrow("in flight");
  await reading;
  await expect(host.connect({ state: manager.save().subarray(0, 40) })).rejects.toThrow("damaged");
});

test("each controller of a real host has its own driver, through a restore and until it is removed", async () => {
  const pool = { gpa: 0, length: 2 ** 21 };
  const [memory, synic] = [GuestMemory.allocate(pool.length), new DirectSynic()];
  const server = new VmbusServer({ memory, synic });
  const ids = ["1", "2"].map((digit) => `00000000-0000-0000-0000-00000000000${digit}`);
  const controllers = ids.map((instanceId) => new StorageController({ memory, instanceId }));
  for (const controller of controllers) {
    controller.attach(0, OverlayDisk.empty(512, 8));
    server.offer(controller);
  }
  const client = synic.newClient(new DmaMemory(memory, pool));
  await client.connect();
  const first = new StorvscManager(client);
  expect(first.controllers).toEqual(ids);
  for (const [index, id] of ids.entries()) await (await first.disk(0, id)).write(0, [new Uint8Array(512).fill(index + 1)]);

  const second = new StorvscManager(synic.newClient(new DmaMemory(memory, pool)));
  second.restore(first.save());
  const disks = await Promise.all(ids.map((id) => second.disk(0, id)));
  expect(await Promise.all(disks.map((disk) => firstByte(disk, 0)))).toEqual([1, 2]);

  await server.rescind(controllers[0]);
  await expect(firstByte(disks[0], 0)).rejects.toMatchObject({ code: "stopped" });
  expect(await firstByte(disks[1], 0)).toBe(2);
  await second.stop();
  expect(controllers[1].inUse).toBe(false);
});
