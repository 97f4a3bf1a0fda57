// The default guest with three processors. The tests share one machine, and the last one ends it.
import { join } from "node:path";
import { afterAll, beforeAll, expect, test } from "vitest";
import { Machine } from "tabvisor";
import { run, scratch } from "../support/command.ts";
import { LOADED_MACHINE, loadFailures, migrated, startLoad } from "../support/cycling.ts";
import { gdb, kallsyms, printed, readKallsyms } from "../support/gdb.ts";
import { output } from "../support/linux-checks.ts";
import { ASSEMBLER } from "../system/assemble.ts";
import { cycleProcessors, kernelComplaints, moveStorageTo, signalledByReads, storageTargets } from "./guest.ts";

const { folder } = scratch(afterAll);
let vm;
beforeAll(async () => {
  vm = await Machine.start({ ...LOADED_MACHINE, cpus: 3, gdb: 0 });
  await vm.exec("true");
});
afterAll(() => vm?.stop());

test.each([0, 9, 1.5])("%d processors are refused", async (cpus) => {
  await expect(Machine.start({ cpus })).rejects.toThrow("must be a whole number from 1 to 8");
});

test("Linux finds three cores in one package, and uses the hypercalls for them", async () => {
  expect(await output(vm, "cd /sys/devices/system/cpu; cat online cpu2/topology/core_id cpu2/topology/package_cpus_list")).toBe(
    "0-2\n2\n0-2",
  );
  expect(await output(vm, "ls -d /sys/devices/system/cpu/cpu*/firmware_node | wc -l")).toBe("3");
  expect(await output(vm, "od -An -tu1 -j 35 -N 1 /sys/firmware/dmi/entries/4-0/raw")).toBe("3");
  expect(await output(vm, "dmesg")).toContain("PV spinlocks enabled");
  const { hypercalls, takesTurns } = await vm.inspect("partition", { depth: 2 });
  expect(Math.min(hypercalls.sendSyntheticClusterIpi, hypercalls.flushVirtualAddressList)).toBeGreaterThan(0);
  expect(takesTurns).toBe(process.arch !== "x64");
  expect(await kernelComplaints(vm)).toBe("");
});

test("the disk's channels interrupt every processor, and follow a change of target", async () => {
  expect((await storageTargets(vm)).toSorted()).toEqual([0, 1, 2]);
  expect(await signalledByReads(vm)).toEqual([1, 2]);
  await moveStorageTo(vm, 2);
  expect(await signalledByReads(vm)).toEqual([2]);
});

test("processors go offline and come back", async () => {
  await moveStorageTo(vm, 0);
  expect(await cycleProcessors(vm, 2)).toBe("0-2");
});

test("gdb has a thread for each, and stops in the one that reaches a breakpoint", ASSEMBLER, async () => {
  const { __x64_sys_sync: sync } = readKallsyms(await output(vm, kallsyms("__x64_sys_sync")));
  await output(vm, "taskset -c 2 sh -c 'until [ -e /tmp/stop ]; do sync; sleep 0.1; done' > /dev/null 2>&1 &");
  const commands = [`break *${sync.address}`, "continue", "print $_thread", "stepi", "print $_thread", "info threads", "detach"];
  const text = await gdb(await vm.inspect("gdb/port"), commands);
  await output(vm, "touch /tmp/stop");
  expect(printed(text), text).toEqual(["3", "3"]);
  expect(text).toMatch(/processor 0[^]*processor 1[^]*\* 3 .*processor 2/);
});

test("a busy guest is saved with one processor offline, restored to take turns, and moved", async () => {
  await moveStorageTo(vm, 1);
  await output(vm, "echo 0 > /sys/devices/system/cpu/cpu2/online");
  await startLoad(vm);
  const snapshot = await vm.save();
  await vm.stop();
  vm = await Machine.restore(snapshot, { takeTurns: true, lazy: true });
  expect([vm.config.cpus, await vm.inspect("partition/takesTurns")]).toEqual([3, true]);
  await output(vm, "echo 1 > /sys/devices/system/cpu/cpu2/online");
  vm = await migrated(vm);
  expect(await loadFailures(vm)).toBe("");
  expect(await output(vm, "nproc")).toBe("3");
});

test("a panic on the last processor ends the machine, and its dump has a thread for each", ASSEMBLER, async () => {
  vm.exec("taskset -c 2 sh -c 'echo c > /proc/sysrq-trigger'").catch(() => undefined);
  expect(await vm.waitForHalt()).toMatchObject({ reason: "crash", message: expect.stringContaining("sysrq triggered crash") });
  // The host's last messages go to the first processor, which has halted by then.
  expect(await vm.inspect("partition/synic/sints/2/queued")).toBe(0);
  expect(await vm.inspect("debugger/focus")).toBe(2);
  await vm.dump(join(folder, "vmcore"));
  const { stdout } = await run("gdb", ["-nx", "-batch", "-c", join(folder, "vmcore"), "-ex", "info threads"]);
  expect(stdout.match(/^[* ] \d +.*0xffffffff/gm)).toHaveLength(3);
});
