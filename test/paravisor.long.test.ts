import { readdirSync } from "node:fs";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { afterAll, beforeAll, expect, test } from "vitest";
import { Machine } from "../lib/node/index.js";
import { endLoad, progress, requestCounts, startLoad } from "./support/disk-load.ts";

setFlagsFromString("--expose-gc");
const collectGarbage = runInNewContext("gc");

let vm;
beforeAll(async () => {
  vm = await Machine.start({ paravisor: true, memory: "128M", disks: ["mem:8M"] });
  // With the RAM that the load needs touched, what grows later is the host's.
  await vm.exec(
    "until [ -e /dev/sdb ]; do sleep 0.1; done; mount -t tmpfs -o size=100% none /mnt; dd if=/dev/zero of=/mnt/fill bs=1M count=48; umount /mnt",
  );
});
afterAll(() => vm?.stop());

test("100 servicings under verified load lose, repeat and leak nothing", async () => {
  const before = await requestCounts(vm);
  await startLoad(vm);
  const uses = [];
  for (let i = 0; i < 100; i++) {
    // With latency, most servicings find requests in flight.
    await vm.disks.setFaults(1, { latencyMs: i % 3 });
    await progress(vm, 20);
    await vm.service({ deadlineMs: 100_000 });
    collectGarbage();
    uses.push({
      mib: process.memoryUsage.rss() / 2 ** 20,
      threads: readdirSync("/proc/self/task").length,
      files: readdirSync("/proc/self/fd").length,
    });
  }
  expect(await endLoad(vm)).toBe("");
  const after = await requestCounts(vm);
  for (const kind of ["reads", "writes"]) expect(after.host[kind] - before.host[kind]).toBe(after.guest[kind] - before.guest[kind]);
  expect(await vm.inspect("paravisor", { depth: 1 })).toMatchObject({ servicings: 100, failedServicings: 0, recoveries: 0 });

  // The first servicings come while the JIT is still translating the load. One worker takes over 10 MiB.
  const least = (what, from) => Math.min(...uses.slice(from, from + 20).map((use) => use[what]));
  console.log(
    uses
      .filter((_, i) => i % 10 === 9)
      .map(({ mib }) => mib.toFixed(0))
      .join(" "),
    "MiB",
  );
  expect(least("mib", 80) - least("mib", 30)).toBeLessThan(20);
  for (const what of ["threads", "files"]) expect(least(what, 80)).toBeLessThanOrEqual(least(what, 30));
});

test("30 crashes under verified load cost the guest no request and no byte", async () => {
  await startLoad(vm);
  for (let i = 1; i <= 30; i++) {
    await vm.disks.setFaults(1, { latencyMs: i % 3 });
    await progress(vm, 50);
    await vm.update("paravisor/fault", "crash");
    await expect.poll(() => vm.inspect("paravisor/recoveries"), { timeout: 100_000 }).toBe(i);
  }
  expect(await endLoad(vm)).toBe("");
});
