import { afterEach, expect, test } from "vitest";
import { Machine } from "tabvisor";
import { cycle, cycleThroughBoot, LOADED_MACHINE, loadFailures, migrated, restored, startLoad } from "./support/cycling.ts";
import { output } from "./support/linux-checks.ts";

const holder = {} as { vm: Machine };
afterEach(() => holder.vm.stop());

test("a guest under load is saved and restored 100 times and migrated 20 times", async () => {
  holder.vm = await Machine.start(LOADED_MACHINE);
  await cycleThroughBoot(holder, 3);
  await startLoad(holder.vm);
  await cycle(holder, 120, 400, (vm, turn) => (turn % 6 === 5 ? migrated(vm) : restored(vm, turn % 6 === 2)));
  expect(await loadFailures(holder.vm)).toBe("");
  expect(Number(await output(holder.vm, "cat /tmp/turn"))).toBeGreaterThan(10);
});

test("a guest that fills most of 3 GiB is restored and migrated", async () => {
  holder.vm = await Machine.start({ memory: "3G" });
  await output(holder.vm, "mount -t tmpfs -o size=2800M none /mnt; head -c 65521 /dev/urandom > /tmp/a; for i in $(seq 128); do cat /tmp/a; done > /tmp/b");
  await output(holder.vm, "for i in $(seq 300); do cp /tmp/b /mnt/$i; done");
  holder.vm = await migrated(await restored(holder.vm));
  expect(await output(holder.vm, "for i in $(seq 1 13 300) 300; do cmp /tmp/b /mnt/$i; done; ls /mnt | wc -l")).toBe("300");
});
