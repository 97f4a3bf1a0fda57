// Storage requests, their GPA-direct ranges and their SCSI commands, to disks and DVD drives.

import assert from "node:assert/strict";
import { query } from "../../../src/base/inspect.ts";
import { threadTrace } from "../../../src/base/trace.ts";
import { StorageController } from "../../../src/devices/storage/storvsp/controller.ts";
import { FakeStorvsc, INQUIRY } from "../../../src/devices/storage/storvsp/testing/fake-storvsc.ts";
import { totalLength } from "../../../src/disk/buffers.ts";
import type { Disk } from "../../../src/disk/disk.ts";
import { OverlayDisk } from "../../../src/disk/layers/overlay-disk.ts";
import { FakeGuest, offersIn, tick, words } from "../../../src/vmbus/testing/fake-guest.ts";
import { HostileMemory } from "../hostile-memory.ts";
import { mutateState } from "../mutate-state.ts";
import { fillBuffers, playBatch, RAM_SIZE } from "../storage-requests.ts";
import { attempt, type Target } from "../target.ts";

/** A disk that fails the round if the controller breaks its contract. The controller would take a throw for a bad sector. */
function strict(disk: Disk, problems: string[], slow: boolean): Disk {
  const check = (name: string, sector: number, count: number) => {
    const valid = Number.isInteger(sector) && Number.isInteger(count) && sector >= 0 && sector + count <= disk.sectorCount;
    if (!valid || (name !== "read" && disk.readOnly)) problems.push(`${name} of ${count} sectors at ${sector}`);
    return slow ? Promise.resolve() : undefined;
  };
  return Object.assign(disk, {
    read: (sector: number, buffers: Uint8Array[]) => check("read", sector, totalLength(buffers) / disk.sectorSize),
    write: (sector: number, buffers: Uint8Array[]) => check("write", sector, totalLength(buffers) / disk.sectorSize),
    discard: (sector: number, count: number) => check("discard", sector, count),
  });
}

export default {
  cases: 200_000,
  reaches: ["succeeded", "check condition", "reservation conflict", "invalid request", "restore refused"],
  prepare() {
    const memory = new HostileMemory(RAM_SIZE);
    return async (random, tally) => {
      threadTrace.enabled = random.oneIn(5);
      const problems: string[] = [];
      const disk = (size: 512 | 4096, count: number, readOnly = false) =>
        strict(OverlayDisk.empty(size, count, readOnly), problems, random.oneIn(2));
      const attachAll = (controller: StorageController) => {
        for (const [lun, each] of [disk(512, 64), disk(4096, 2 ** 33), disk(512, 64, true)].entries()) controller.attach(lun, each);
        controller.attachDvd(3, disk(512, random.pick([250, 2 ** 21]), true));
        controller.attachDvd(4, undefined);
      };
      const driver = new FakeStorvsc({ guest: new FakeGuest(memory), initialize: !random.oneIn(20), pagesPerRing: 3 });
      attachAll(driver.controller);
      fillBuffers(random, memory.ram);
      if (random.oneIn(3)) {
        driver.control(13, words(1));
        driver.channels.push(...offersIn(driver.guest.take()).map((offer) => driver.guest.open(offer, 2)));
      }
      const play = async (batches: number) => {
        for (let batch = 0; batch < batches; batch++) {
          await playBatch(random, tally, driver, () => driver.guest.server.settle() ?? tick());
          if (!random.oneIn(30)) continue;
          await driver.controller.detach(0);
          driver.controller.attach(0, disk(512, 64)).faults = { errors: [{ sector: 30, count: 4 }] };
          driver.controller.resized(1);
        }
      };
      await play(40);
      query(driver.controller);

      // Replies that the guest has no room for are saved too.
      if (random.oneIn(4)) for (let count = 0; count < 100; count++) driver.send(0);
      const saved = driver.guest.replaceServer();
      driver.controller = new StorageController({ memory });
      attachAll(driver.controller);
      driver.guest.server.offer(driver.controller);
      if (random.oneIn(2)) {
        const outcome = await attempt(() => driver.guest.server.restore(mutateState(random, saved)));
        tally(`restore ${outcome}`);
        if (outcome === "accepted") driver.guest.server.proceed();
        if (outcome === "accepted") driver.start(INQUIRY);
      } else {
        driver.guest.server.restore(saved);
        driver.guest.server.proceed();
        await play(2);
      }
      await driver.guest.server.reset();
      assert.deepEqual(problems, []);
      assert(!memory.ram.subarray(0, 0x1_0000).some(Boolean), "a page that no request named was written");
      memory.checkAndClear();
    };
  },
} satisfies Target;
