// The balloon, hot add and free page reporting, with the stock hv_balloon.
import { afterAll, beforeAll, expect, test } from "vitest";
import { MiB } from "../src/base/size.ts";
import { Machine } from "../src/index.ts";
import { restored } from "./support/cycling.ts";
import { output } from "./support/linux-checks.ts";

const PATIENTLY = { timeout: 60_000, interval: 500 };

let vm: Machine;
beforeAll(async () => void (vm = await Machine.start({ memory: "256M", maxMemory: "512M" })));
afterAll(() => vm.stop());

const total = async () => Number(await output(vm, "awk '/MemTotal/ { print $2 }' /proc/meminfo")) / 1024;
const savedMiB = async () => (await vm.save()).size / MiB;

test("a maximum below the memory, and a target above the maximum, are refused", async () => {
  await expect(Machine.start({ maxMemory: "256M" })).rejects.toThrow("256 MiB, is less than the memory, 512 MiB");
  await expect(vm.memory.setTarget("1G")).rejects.toThrow("maximum, 512 MiB");
});

test("the guest shrinks, and a copy of it grows past its first size", async () => {
  const first = await total();
  expect(await vm.memory.setTarget("192M")).toBe(192 * MiB);
  expect(await total()).toBe(first - 64);
  vm = await restored(vm);
  expect(await vm.memory.setTarget("400M")).toBe(400 * MiB);
  expect(await total()).toBe(first + 144);
  await expect.poll(() => vm.inspect("balloon/available"), PATIENTLY).toBeGreaterThan(300 * MiB);
});

test("memory that the guest has freed leaves its snapshots", async () => {
  const before = await savedMiB();
  // The pattern's length keeps it from being compressed.
  await output(vm, "cd /dev/shm; head -c 2097143 /dev/urandom > seed; for i in $(seq 32); do cat seed; done > data");
  expect(await savedMiB()).toBeGreaterThan(before + 50);
  await output(vm, "rm /dev/shm/*");
  await expect.poll(savedMiB, PATIENTLY).toBeLessThan(before + 20);
});
