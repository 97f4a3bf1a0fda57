// Data that does not reach its file is reported, and a guest that is about to be stopped gets a moment to sync.
import { spawnSync } from "node:child_process";
import * as fs from "node:fs";
import { join } from "node:path";
import { afterAll, expect, onTestFinished, test, vi } from "vitest";
import { Machine } from "../src/index.ts";
import { run, scratch, TABVISOR } from "./support/command.ts";
import { output } from "./support/linux-checks.ts";
import { deviceOf } from "./support/storage.ts";
import { POWER_OFF, tinyGuest } from "./support/tiny-guests.ts";
import { needs } from "./support/needs.ts";

const { folder, file } = scratch(afterAll);
const at = (name) => join(folder, name);
const blank = (name) => file(name, Buffer.alloc(2 ** 20));
const startOf = (path) => fs.readFileSync(path).toString("latin1", 0, 64).replace(/\0+$/, "");
const LOST = /has lost writes/;

async function started(options) {
  const vm = await Machine.start({ memory: "128M", onWarning: () => {}, ...options });
  onTestFinished(() => vm.stop().catch(() => undefined));
  return vm;
}

const NAMESPACES = needs(spawnSync("unshare", ["-rm", "true"]).status === 0, "this user cannot make namespaces with unshare");

test("a run that fills the host's disk is 125, and saves nothing", NAMESPACES, async () => {
  fs.mkdirSync(at("small"));
  const command = ["run", "--keep", "small/k", "--save", "full.tv", "--", "sh", "-c", "head -c 20000000 /dev/zero | tr '\\0' x > big"];
  const script = 'mount -t tmpfs -o size=8m tmpfs small && exec "$@"';
  const result = await run("unshare", ["-rm", "sh", "-c", script, "sh", process.execPath, TABVISOR, ...command], { cwd: folder });
  expect(result).toMatchObject({ code: 125, stderr: expect.stringMatching(/has lost writes: .*no space left on device\n$/) });
  expect(fs.readdirSync(folder).filter((name) => name.startsWith("full.tv"))).toEqual([]);
});

test("a deleted layer or NVRAM file fails a save, a removal and the stop", async () => {
  const disks = ["one", "two"].map((name) => `diff:${at(name)}:mem:1M`);
  const vm = await started({ kernel: tinyGuest(), disks });
  fs.rmSync(at("one"));
  await expect(vm.save()).rejects.toThrow(LOST);
  await expect(vm.disks.remove(0)).rejects.toThrow(LOST);
  await vm.save();
  fs.rmSync(at("two"));
  await expect(vm.stop()).rejects.toThrow(LOST);
  expect(vm.halt.reason).toBe("failure");

  const firmware = await started({ kernel: tinyGuest(), nvram: at("vars") });
  fs.rmSync(at("vars"));
  await expect(firmware.stop()).rejects.toThrow(/vars: it was deleted/);
});

test("with the paravisor, an injected fault is no loss, and a write that the host fails outlasts the power-off", async () => {
  const vm = await started({ paravisor: true, disks: [blank("faulty"), blank("cut")] });
  const write = async (lun) => (await vm.exec(`dd if=/dev/urandom of=${await deviceOf(vm, lun)} bs=4096 count=1 oflag=direct`)).code;
  await vm.disks.setFaults(1, { errors: [{ sector: 0, count: 8, on: "write" }] });
  expect(await write(1)).toBe(1);
  await vm.disks.remove(1);
  await deviceOf(vm, 2);
  fs.truncateSync(at("cut"), 2 ** 19);
  expect(await write(2)).toBe(1);
  await expect(vm.shutdown()).rejects.toThrow(LOST);
  await expect(vm.stop()).rejects.toThrow(LOST);
});

test("a timeout lets a command end and writes out the guest's cache, even if the guest is paused", async () => {
  const timers = vi.spyOn(globalThis, "setTimeout");
  const vm = await started({ disks: [blank("synced")], timeout: 12_345 });
  const [expire] = timers.mock.calls.find(([, delay]) => delay === 12_345_000);
  timers.mockRestore();
  // While the disk is open, what is written to it stays in the guest's cache.
  const script = `exec 3> ${await deviceOf(vm, 1)}; trap 'printf " last" >&3' TERM; printf first >&3; touch ready; while :; do sleep 0.1; done`;
  const outcome = vm.exec(script).catch((error) => [error.halt.reason, vm.state]);
  await output(vm, "until [ -e ready ]; do sleep 0.1; done; sleep 1000 < /dev/sdb > /dev/null 2>&1 &");
  await vm.pause();
  expect(startOf(at("synced"))).toBe("");
  expire();
  expect(await outcome).toEqual(["timeout", "stopped"]);
  expect(startOf(at("synced"))).toBe("first last");
});

test("a guest without the agent is asked to shut down, which writes out its cache", async () => {
  const vm = await started({ disks: [blank("asked")] });
  await deviceOf(vm, 1);
  await output(vm, "sed -i /tabvisor-agent/d /etc/inittab; sync");
  await vm.reset();
  const ready = "until [ -b /dev/sdb ] && [ -e /dev/vmbus/hv_kvp ]; do sleep 0.1; done";
  await vi.waitUntil(async () => (await vm.health()) === "ok", { timeout: 100_000, interval: 200 });
  await vm.console.write(`${ready}; exec 3> /dev/sdb; printf cached >&3; echo done-$((1 + 1))\n`);
  await vm.console.waitFor("done-2");
  await vm.stop({ sync: true });
  expect([startOf(at("asked")), vm.halt.reason]).toEqual(["cached", "stop"]);
});

test("a guest that cannot be asked to sync is stopped without a wait or a word", async () => {
  const warnings = [];
  const vm = await started({ kernel: tinyGuest(), disks: [blank("unasked")], onWarning: (message) => warnings.push(message) });
  await vm.stop({ sync: true });
  const off = await started({ kernel: tinyGuest(POWER_OFF), disks: [at("unasked")] });
  expect([warnings, (await off.waitForHalt()).reason]).toEqual([[], "power-off"]);
});
