// Linux with several processors, at length. TABVISOR_BOOTS sets how often each size of machine boots.
import { afterAll, beforeAll, describe, expect, onTestFailed, test } from "vitest";
import { Machine } from "tabvisor";
import { output } from "../support/linux-checks.ts";
import { cycleProcessors, kernelComplaints, moveStorageTo, signalledByReads } from "./guest.ts";

const BOOTS = Number(process.env.TABVISOR_BOOTS ?? 200);
/** A boot that takes longer than this has hung, even on a busy host. */
const BOOT_SECONDS = 300;
const STRESSORS = "atomic cpu fork futex mmap mprotect munmap mutex pipe pthread switch tlb-shootdown vm".split(" ");

test.each([2, 4])(`%d processors boot ${BOOTS} times`, { timeout: BOOTS * BOOT_SECONDS * 1000 }, async (cpus) => {
  for (let boot = 0; boot < BOOTS; boot += 2) {
    await using vm = await Machine.start({ cpus, memory: "256M", timeout: 2 * BOOT_SECONDS });
    const check = () => output(vm, "nproc").catch((error) => `${error.message}\n${vm.console.text.slice(-2000)}`);
    expect(await check(), `boot ${boot}`).toBe(String(cpus));
    // Every other boot follows a reset, and so meets the code of the one before.
    await vm.reset();
    expect(await check(), `boot ${boot + 1}`).toBe(String(cpus));
    expect(await kernelComplaints(vm)).toBe("");
  }
});

test("eight processors boot with 3 GiB, and the guest reboots and powers off from the last", async () => {
  await using vm = await Machine.start({ cpus: 8, memory: "3G" });
  expect(await output(vm, "nproc")).toBe("8");
  await output(vm, "(sleep 1; taskset -c 7 reboot -f) > /dev/null 2>&1 &");
  await expect.poll(() => vm.inspect("boot/count"), { timeout: BOOT_SECONDS * 1000 }).toBe(2);
  expect(await signalledByReads(vm)).not.toEqual([]);
  expect(await kernelComplaints(vm)).toBe("");
  await output(vm, "(sleep 1; taskset -c 7 poweroff -f) > /dev/null 2>&1 &");
  expect(await vm.waitForHalt()).toMatchObject({ reason: "power-off" });
});

test("a paravisor interrupts the processor that the guest names, also after it is serviced", async () => {
  await using vm = await Machine.start({ cpus: 3, paravisor: true });
  await moveStorageTo(vm, 2);
  expect(await signalledByReads(vm)).toEqual([2]);
  await vm.service({ deadlineMs: 300_000 });
  expect(await signalledByReads(vm)).toEqual([2]);
  await moveStorageTo(vm, 1);
  expect(await signalledByReads(vm)).toEqual([1]);
});

describe.each([
  { cpus: 2, takeTurns: false },
  { cpus: 4, takeTurns: false },
  { cpus: 4, takeTurns: true },
])("Debian with $cpus processors, turns $takeTurns", (options) => {
  let vm;
  beforeAll(async () => {
    vm = await Machine.start({ guest: "debian", memory: "1G", ...options });
    await vm.exec("true");
  });
  afterAll(() => vm?.stop());

  test("stress-ng verifies its work", async () => {
    onTestFailed(() => console.log(vm.console.text.slice(-4000)));
    const stressors = STRESSORS.map((name) => `--${name} ${options.cpus}`).join(" ");
    const report = await output(
      vm,
      `stress-ng --verify --seq ${options.cpus} --with ${STRESSORS} --timeout 4 --vm-bytes 64M --temp-path /tmp 2>&1`,
    );
    expect(report).toMatch(/failed: 0\n[^]*successful run completed/);
    const together = await output(vm, `stress-ng --verify ${stressors} --timeout 20 --vm-bytes 64M --mmap-bytes 16M --temp-path /tmp 2>&1`);
    expect(together).toMatch(/failed: 0\n[^]*successful run completed/);
    expect(await kernelComplaints(vm)).toBe("");
  });

  test("processors go offline and come back 100 times", async () => {
    await moveStorageTo(vm, 0);
    expect(await cycleProcessors(vm, 100)).toBe(`0-${options.cpus - 1}`);
    expect(await kernelComplaints(vm)).toBe("");
  });
});
