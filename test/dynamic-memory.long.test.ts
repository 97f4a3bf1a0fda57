import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { afterAll, expect, test } from "vitest";
import { MiB } from "../src/base/size.ts";
import { Machine } from "../src/index.ts";
import { Random } from "./cpu/random.ts";
import { scratch } from "./support/command.ts";
import { migrated, restored } from "./support/cycling.ts";
import { output } from "./support/linux-checks.ts";
import { tracked } from "./support/snapshots.ts";

const { folder } = scratch(afterAll);
const COMPLAINTS = "dmesg | grep -iE 'warning:|call trace|bug:|bad page|corrupt|out of memory|hv_balloon.*(fail|currently)' || true";
const total = async (vm) => Number(await output(vm, "awk '/MemTotal/ { print $2 }' /proc/meminfo")) / 1024;

// With init_on_free, the kernel counts on its free pages to hold zeros.
test.each([
  { cpus: 1, append: "init_on_free=1" },
  { cpus: 2, append: [] },
])("a guest that checks its memory survives 100 rounds of ballooning, with snapshots and migrations among them: %j", async (options) => {
  const checker = join(folder, "check-memory");
  execFileSync("gcc", ["-static", "-s", "-O1", "-o", checker, join(import.meta.dirname, "support/check-memory.c")]);
  let vm = await Machine.start({ memory: "384M", maxMemory: "768M", ...options });
  try {
    await vm.copyIn(checker, "/root/check");
    await output(vm, "chmod +x check; head -c 4m /dev/urandom > /dev/shm/kept; md5sum /dev/shm/kept /bin/bash > sums");
    const first = await total(vm);
    await output(vm, "touch /run/turns; (./check /run/turns; echo the checker has ended) > /run/failures 2>&1 &");
    const twoMoreTurns = `size() { stat -c %s /run/turns; }; until=$(($(size) + 2))
      while [ $(size) -lt $until ] && [ ! -s /run/failures ]; do sleep 0.05; done`;
    const random = new Random(1);
    for (let round = 0; round < 100; round++) {
      // Linux refuses to go below a floor, which rises to about 290 MiB here as memory is added.
      const target = round % 2 ? random.between(400, 400 + round * 3) : random.between(310, 370);
      if (round % 3 === 2) {
        // The copy is made while the guest is working on the request.
        vm.memory.setTarget(target * MiB).catch(() => undefined);
        await sleep(random.below(60));
        vm = await (round % 9 === 8 ? migrated(vm) : restored(vm, round % 9 === 5));
      }
      expect(await vm.memory.setTarget(target * MiB), `round ${round}`).toBe(target * MiB);
      expect(await total(vm), `round ${round}`).toBe(first + target - 384);
      expect(await output(vm, `${twoMoreTurns}; cat /run/failures`), `round ${round}`).toBe("");
    }
    expect(await output(vm, `md5sum -cs sums || echo a file changed; ${COMPLAINTS}`)).toBe("");
    // Each copy counts from zero, and Linux reports pages some seconds after it has freed them.
    await expect.poll(() => vm.inspect("balloon/reportedFree"), { timeout: 120_000 }).toBeGreaterThan(0);
  } finally {
    await vm.stop();
  }
});

test("pages in the balloon take no room in a snapshot or a migration", async () => {
  // Without this, the kernel itself would clear the pages that it gives up.
  const vm = await tracked(Machine.start({ append: "init_on_alloc=0" }));
  await output(
    vm,
    "cd /dev/shm; mount -o remount,size=400m .; head -c 2097143 /dev/urandom > seed; for i in $(seq 150); do cat seed; done > data",
  );
  const full = (await vm.save()).size;
  await output(vm, "rm /dev/shm/data");
  expect(await vm.memory.setTarget("160M")).toBe(160 * MiB);
  expect((await vm.save()).size).toBeLessThan(full - 200 * MiB);
  const { port1, port2 } = new MessageChannel();
  const [{ sentBytes }] = await Promise.all([vm.migrate(port1), tracked(Machine.receive(port2))]);
  expect(sentBytes).toBeLessThan(165 * MiB);
});

test("a guest keeps what it needs, and boots again with its first size", async () => {
  const vm = await tracked(Machine.start({ memory: "200M", maxMemory: "3G" }));
  const first = await total(vm);
  expect(await vm.memory.setTarget("32M")).toBeGreaterThan(64 * MiB);
  expect(await vm.memory.setTarget("3G")).toBe(3072 * MiB);
  expect(await total(vm)).toBe(first + 2872);
  expect(await output(vm, COMPLAINTS)).toBe("");
  await vm.restart();
  expect(Math.abs((await total(vm)) - first)).toBeLessThan(1);
  expect(await vm.memory.setTarget("300M")).toBe(300 * MiB);
});

test("a kernel that poisons its free pages finds them intact", async () => {
  const vm = await tracked(Machine.start({ memory: "256M", append: "page_poison=1" }));
  await expect.poll(() => vm.inspect("balloon/reportedFree"), { timeout: 120_000 }).toBeGreaterThan(100 * MiB);
  expect(await output(vm, `head -c 100m /dev/zero > /dev/shm/data; ${COMPLAINTS}`)).toBe("");
});

test("the Debian guest uses the memory that it is given", async () => {
  const vm = await tracked(Machine.start({ guest: "debian", maxMemory: "1G" }));
  const first = await total(vm);
  expect(await vm.memory.setTarget("1G")).toBe(1024 * MiB);
  expect(await total(vm)).toBe(first + 512);
  await output(vm, "stress-ng --vm 1 --vm-bytes 700M --vm-method walk-0d --verify --timeout 20");
});
