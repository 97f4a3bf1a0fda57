// Storage requests that pass through the paravisor, which is serviced meanwhile. Its workers run on this thread.

import assert from "node:assert/strict";
import { setImmediate as turn } from "node:timers/promises";
import { expose } from "comlink";
import { RAM_BASE } from "../../../src/abi/memory.ts";
import { query } from "../../../src/base/inspect.ts";
import { threadLog } from "../../../src/base/log.ts";
import { Select } from "../../../src/base/select.ts";
import { FakeStorvsc } from "../../../src/devices/storage/storvsp/testing/fake-storvsc.ts";
import { OverlayDisk } from "../../../src/disk/layers/overlay-disk.ts";
import { GuestMemory } from "../../../src/memory/guest-memory.ts";
import { ParavisorDevice } from "../../../src/devices/paravisor/device.ts";
import { Paravisor } from "../../../src/paravisor/service.ts";
import { FakeGuest, words } from "../../../src/vmbus/testing/fake-guest.ts";
import { fillBuffers, playBatch, RAM_SIZE } from "../storage-requests.ts";
import type { Target } from "../target.ts";

const launcher = {
  async runParavisor(_, port) {
    expose(new Paravisor(), port);
    return undefined;
  },
  async endParavisor() {},
};

export default {
  cases: 20_000,
  reaches: ["succeeded", "check condition", "invalid request", "serviced"],
  prepare() {
    const memory = GuestMemory.allocate(RAM_SIZE);
    const ram = new Uint8Array(memory.shared, RAM_BASE);
    const { sink } = threadLog;
    return async (random, tally) => {
      const select = new Select(memory.shared, assert.ifError);
      const device = new ParavisorDevice({
        partition: { memory, select },
        machine: { checkAlive() {}, end: (_, message) => assert.fail(message) },
        owner: launcher,
        options: { scsiGuids: [] },
      });
      select.start();
      device.controller.attach(0, OverlayDisk.empty(512, 64));
      device.controller.attach(1, OverlayDisk.empty(4096, 64));
      device.controller.attach(2, OverlayDisk.empty(512, 64, true));
      device.controller.attachDvd(3, OverlayDisk.empty(512, 250, true));
      device.controller.attachDvd(4, undefined);
      ram.fill(0);
      fillBuffers(random, ram);
      const driver = new FakeStorvsc({ guest: new FakeGuest(memory), device, initialize: false, pagesPerRing: 3 });
      await Promise.all([driver.send(7), driver.send(9, words(0x0602)), driver.send(8)].map((id) => driver.reply(id)));
      for (let batch = 0; batch < 50; batch++) {
        // A worker takes the thread's log for its own.
        threadLog.sink = sink;
        const serviced = random.oneIn(20) && device.service({ build: undefined, deadlineMs: 600_000, watchdogMarginMs: false });
        await playBatch(random, tally, driver, turn);
        if (serviced) tally("blackoutMs" in (await serviced) ? "serviced" : assert.fail(JSON.stringify(await serviced)));
      }
      assert.equal(query(device, "recoveries"), 0);
      await driver.guest.server.reset();
      await device.close();
      select.stop();
    };
  },
} satisfies Target;
