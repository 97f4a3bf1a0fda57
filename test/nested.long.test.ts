// Linux's driver for /dev/mshv and QEMU, in the mshv guest. The first run compiles that guest's kernel.
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { Machine } from "../src/index.ts";
import { migrated, restored } from "./support/cycling.ts";
import { output } from "./support/linux-checks.ts";
import { inChild, startChild } from "./support/nested.ts";

const COMPLAINTS = "dmesg | grep -iE 'warning:|call trace|bug:|bad page|stall|lockup' || true";
/** Those in the processors' own lists are free too. */
const FREE_PAGES = `sync; sleep 2; echo 3 > /proc/sys/vm/drop_caches; echo 1 > /proc/sys/vm/stat_refresh
  awk '/pages free/ { sum += $3 } /count:/ { sum += $2 } END { print sum }' /proc/zoneinfo`;
const BUILD_MS = 3_600_000;

describe("a monitor in C", () => {
  let vm: Machine;
  beforeAll(async () => {
    vm = await Machine.start({ guest: "mshv", cpus: 2 });
    // Linux turns huge pages off when it has less than 512 MiB to use.
    await output(vm, "echo madvise > /sys/kernel/mm/transparent_hugepage/enabled && make child");
  }, BUILD_MS);
  afterAll(() => vm.stop());

  test("runs a child, handles its exits and reads its dirty pages", async () => {
    await vm.trace.start();
    expect((await output(vm, "./child")).split("\n")).toEqual([
      "Hello from the child",
      "It reads a device at 0xd0000000, and gets 42",
      "It tries to write the ROM at 0x400000",
      "It rings a doorbell, and takes the interrupt",
      "Dirty pages: 2 5 9",
    ]);
    await vm.trace.stop();
    expect(await vm.trace.events({ search: "HvMapGpaPages rwx 2 MiB each" })).not.toEqual([]);
  });

  test("leaks no page in a thousand rounds", async () => {
    await output(vm, "./child 200");
    const [free, { created, pool }] = [Number(await output(vm, FREE_PAGES)), await vm.inspect("nested")];
    await output(vm, "./child 1000");
    // The kernel's own caches move by some pages. A leak would take at least a thousand.
    expect(free - Number(await output(vm, FREE_PAGES))).toBeLessThan(250);
    expect(await vm.inspect("nested")).toMatchObject({
      created: created + 1000,
      children: [],
      pool: { deposited: pool.deposited, used: 0 },
      ram: { deposited: { bytes: pool.deposited * 4096 } },
    });
  });

  test.each(["insufficientMemory", "insufficientContiguousMemory"] as const)("the driver deposits pages after %s", async (status) => {
    const calls = [
      "createPartition",
      "initializePartition",
      "createVp",
      "mapGpaPages",
      "mapVpStatePage",
      "createPort",
      "connectPort",
    ] as const;
    await vm.nested.clearFailures();
    for (const call of calls) await vm.nested.failHypercall({ call, status, times: 2 });
    await output(vm, "./child");
    expect((await vm.inspect("nested/failures")).map(({ hits }) => hits)).toEqual(calls.map(() => 2));
    expect(await vm.inspect("nested/children")).toEqual([]);
  });

  test.each([
    ["createPartition", "operationDenied", "MSHV_CREATE_PARTITION"],
    ["initializePartition", "insufficientRootMemory", "MSHV_INITIALIZE_PARTITION"],
    ["createVp", "insufficientContiguousRootMemory", "MSHV_CREATE_VP"],
    ["depositMemory", "operationFailed", "MSHV_INITIALIZE_PARTITION"],
    ["connectPort", "invalidConnectionId", "MSHV_IOEVENTFD"],
    ["dispatchVp", "invalidVpState", "MSHV_RUN_VP"],
  ] as const)("if %s fails with %s, so does %s, and the next child runs", async (call, status, ioctl) => {
    await vm.nested.failHypercall({ call, status });
    expect(await vm.exec("./child")).toMatchObject({ code: 1, stderr: expect.stringContaining(`${ioctl}: `) });
    await output(vm, "./child");
    expect(await vm.inspect("nested/children")).toEqual([]);
  });

  test("leaves no complaint in the kernel's log", async () => {
    expect(await output(vm, COMPLAINTS)).toBe("");
  });
});

test.each([1, 2])(
  "QEMU's child has two processors and a disk, and survives compaction, snapshots and a migration, in a parent with %i",
  async (cpus) => {
    let vm = await Machine.start({ guest: "mshv", memory: "768M", cpus });
    try {
      // Compaction leaves huge pages where they are.
      await output(vm, "echo never > /sys/kernel/mm/transparent_hugepage/enabled");
      await startChild(vm);
      expect(await inChild(vm, "nproc; uname -r; cat /sys/class/scsi_host/host0/proc_name")).toMatch(/^2\n.*-cloud-amd64\nvirtio_scsi$/);
      await inChild(vm, "head -c 16m /dev/urandom | tee on-disk > /dev/shm/in-ram; md5sum on-disk /dev/shm/in-ram > sums; sync");
      await inChild(vm, "for cpu in 1 2; do (taskset $cpu sh -c 'while md5sum -cs sums; do :; done; echo changed >> failures' &); done");
      const check = async () =>
        expect(
          await inChild(vm, `echo 3 > /proc/sys/vm/drop_caches; md5sum -cs sums || echo changed; cat failures 2>&-; ${COMPLAINTS}`),
        ).toBe("");

      const changes = await vm.inspect("nested/children/0/memory/changes");
      // It moves a page only into a hole at a higher address. Three of these files leave such holes.
      await output(vm, "cd /dev/shm; head -c 80M /dev/zero | tee a b c > d; rm a b c; sync; echo 3 > /proc/sys/vm/drop_caches");
      await output(vm, "echo 1 > /proc/sys/vm/compact_memory; rm /dev/shm/d");
      expect(await vm.inspect("nested/children/0/memory/changes")).toBeGreaterThan(changes + 1000);
      await check();
      for (const replace of [restored, (machine: Machine) => restored(machine, true), migrated]) {
        vm = await replace(vm);
        await check();
      }

      expect(
        await output(vm, `killall qemu-system-x86_64; while pidof qemu-system-x86_64; do sleep 0.2; done > /dev/null; ${COMPLAINTS}`),
      ).toBe("");
      await expect.poll(() => vm.inspect("nested/children"), { timeout: 30_000 }).toEqual([]);
    } finally {
      await vm.stop();
    }
  },
);
