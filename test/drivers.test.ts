// The stock kernel's Hyper-V drivers, all in one machine. docs/drivers.md lists the tests that drive each further.
import { afterAll, beforeAll, expect, test } from "vitest";
import { Machine } from "tabvisor";
import { output } from "./support/linux-checks.ts";

let vm: Machine;
beforeAll(async () => {
  vm = await Machine.start({ uefi: true, guest: "default", cpus: 2, video: true, net: ["nat"], disks: ["mem:8M,nvme"], maxMemory: "1G" });
});
afterAll(() => vm.stop());

test("every channel has its driver", async () => {
  await output(vm, "modprobe hyperv_fb");
  const drivers = () => output(vm, 'for device in /sys/bus/vmbus/devices/*; do basename "$(readlink $device/driver)"; done | sort -u');
  await expect
    .poll(drivers, { timeout: 60_000 })
    .toBe("hid_hyperv hv_balloon hv_netvsc hv_pci hv_sock hv_storvsc hv_utils hyperv_fb hyperv_keyboard".replaceAll(" ", "\n"));
});

test("the guest keeps time with Hyper-V's timer and with each of its clocks", async () => {
  expect(await output(vm, "cat /sys/devices/system/clockevents/clockevent1/current_device /sys/class/ptp/ptp0/clock_name")).toBe(
    "Hyper-V clockevent\nhyperv",
  );
  const current = "/sys/devices/system/clocksource/clocksource0/current_clocksource";
  for (const clock of ["hyperv_clocksource_tsc_page", "hyperv_clocksource_msr"]) {
    const script = `echo ${clock} > ${current}; before=$(date +%s); sleep 1; [ $(date +%s) -gt $before ]; cat ${current}`;
    expect(await output(vm, `set -e; ${script}`)).toBe(clock);
  }
});

test("the I/O APIC's interrupts pass through Hyper-V's remapping driver", async () => {
  await vm.console.write("echo $((6 * 7))\n");
  await vm.console.waitFor("42");
  expect(await output(vm, "grep ttyS0 /proc/interrupts")).toMatch(/[1-9].* IR-IO-APIC /);
});
