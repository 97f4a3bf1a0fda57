// Which panics end a machine. The guests are a few instructions that behave as Linux does after a panic.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { afterAll, expect, test, vi } from "vitest";
import { Machine } from "tabvisor";
import { scratch } from "./support/command.ts";
import { POWER_OFF, print, RESET, SPIN, tinyGuest, writeMsr } from "./support/tiny-guests.ts";

const { folder } = scratch(afterAll);
const REPORT = writeMsr(0x4000_0105, 0x8000_0000);
const LINUX_PANIC = [...writeMsr(0x4000_0000, 0x8100_0000), ...REPORT];
const ENABLE_INTERRUPTS = [0xfb];
const HALT = [0xf4];
/** mov rax, cr3; or al, 0x18; mov cr3, rax; sti */
const ENTER_CRASH_KERNEL = [0x0f, 0x20, 0xd8, 0x0c, 0x18, 0x0f, 0x22, 0xd8, 0xfb];
const WAIT_TO_REBOOT = [...SPIN, ...Buffer.from("Rebooting in 30 seconds..")];
const CRASHED = { message: expect.stringContaining("the guest crashed with parameters") };

async function start({ onTestFinished }, code, options = {}) {
  const vm = await Machine.start({ kernel: tinyGuest(code), memory: "128M", onWarning: () => undefined, ...options });
  onTestFinished(() => vm.stop());
  return vm;
}

test.concurrent.for([
  ["spins with interrupts on", [...LINUX_PANIC, ...ENABLE_INTERRUPTS]],
  ["spins with interrupts off", LINUX_PANIC],
  ["halts", [...LINUX_PANIC, ...HALT]],
  ["is not Linux", [...REPORT, ...POWER_OFF]],
  ["would reboot, but is told to stop", [...LINUX_PANIC, ...RESET], { onPanic: "stop" }],
])("a guest that %s has crashed", async ([, code, options], context) => {
  const vm = await start(context, code, options);
  expect(await vm.waitForHalt()).toMatchObject({ reason: "crash", ...CRASHED });
  expect(vm.lastPanic).toBeUndefined();
});

test.concurrent.for([
  ["reboots", [...LINUX_PANIC, ...RESET]],
  ["is going to reboot", [...LINUX_PANIC, ...WAIT_TO_REBOOT]],
  ["enters a crash kernel", [...LINUX_PANIC, ...ENTER_CRASH_KERNEL]],
  ["is told to continue", [...REPORT, ...ENABLE_INTERRUPTS], { onPanic: "continue" }],
])("a guest that %s goes on", async ([, code, options], context) => {
  const vm = await start(context, code, options);
  await vi.waitFor(() => expect(vm.lastPanic).toMatchObject(CRASHED), 120_000);
  expect(vm.state).toBe("running");
});

test("the dump is of the panic, even if the guest goes on", async (context) => {
  const dump = join(folder, "core");
  const vm = await start(context, [...LINUX_PANIC, ...print("later"), ...POWER_OFF], { dump });
  expect(await vm.waitForHalt()).toMatchObject({ reason: "power-off" });
  expect(existsSync(dump)).toBe(true);
});
