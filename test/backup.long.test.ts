// Consistent exports under load, and the failures that could leave a guest frozen.
import { join } from "node:path";
import { afterAll, describe, expect, test } from "vitest";
import { Machine } from "../src/index.ts";
import { run, scratch } from "./support/command.ts";
import { migrated } from "./support/cycling.ts";
import { output } from "./support/linux-checks.ts";
import { tracked } from "./support/snapshots.ts";

const { folder } = scratch(afterAll);
const SLOW = { latencyMs: 700 };
const PATIENTLY = { timeout: 60_000, interval: 10 };

describe.each(["default", "debian"] as const)("the %s guest", (guest) => {
  const start = () => tracked(Machine.start({ guest, cpus: 2 }));

  /** Starts a consistent save whose freeze takes seconds, and resolves while that is under way. */
  async function startFreezing(vm) {
    await output(vm, "echo data > note");
    await vm.disks.setFaults(0, SLOW);
    const outcome = vm.save({ consistent: true }).catch((error) => error);
    await expect.poll(() => vm.inspect("backup/frozen"), PATIENTLY).toBe(true);
    return { outcome };
  }

  test("is clean in each of 10 exports, while it makes and deletes files", async () => {
    const vm = await start();
    await output(vm, "(while :; do cp -a /etc /root/copy; rm -r /root/copy; done) > /dev/null 2>&1 &");
    const image = join(folder, "root.img");
    for (let turn = 0; turn < 10; turn++) {
      await output(vm, `echo ${turn} > note`);
      await vm.disks.exportTo(0, image, { format: "raw", consistent: true });
      expect(await run("e2fsck", ["-fn", image])).toMatchObject({ code: 0, stdout: expect.not.stringContaining("journal") });
      expect((await run("debugfs", ["-R", "cat /root/note", image])).stdout).toBe(`${turn}\n`);
    }
  });

  test("is thawed after its daemon is killed during a freeze", async () => {
    const vm = await start();
    await vm.save({ consistent: true });
    const killer = vm.spawn("pid=$(pidof hv_vss_daemon); echo; until grep -q '^State:.D' /proc/$pid/status; do :; done; kill -9 $pid");
    await killer.stdout.getReader().read();
    const { outcome } = await startFreezing(vm);
    expect([await killer.exited, (await outcome).message]).toEqual([0, expect.stringContaining("failed to freeze")]);
    await vm.disks.setFaults(0, {});
    await output(vm, "echo more > note");
    expect(await vm.save({ consistent: true })).toBeInstanceOf(Blob);
  });

  test("is thawed where it arrives, if it is migrated during a consistent export", async () => {
    const vm = await start();
    await output(vm, "echo data > note");
    await vm.disks.setFaults(0, SLOW);
    vm.disks.export(0, { consistent: true }).catch(() => undefined);
    await expect.poll(() => vm.inspect("backup/frozen"), PATIENTLY).toBe(true);
    const moved = await tracked(migrated(vm));
    await expect.poll(() => moved.inspect("backup/frozen"), PATIENTLY).toBe(false);
    await output(moved, "echo more > note");
  });

  test("boots unfrozen if it is reset during a freeze", async () => {
    const vm = await start();
    const { outcome } = await startFreezing(vm);
    await vm.reset();
    await vm.disks.setFaults(0, {});
    expect(await outcome).toBeInstanceOf(Error);
    await output(vm, "echo more > note");
  });
});
