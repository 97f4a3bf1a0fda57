// The life of a machine, with guests of a few instructions.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { ConfigError, HaltError, Machine } from "../src/index.ts";
import { elf } from "../src/loader/testing/kernels.ts";
import { GUEST, ROOT, run } from "./support/command.ts";
import { ECHO, POWER_OFF, print, RESET, tinyGuest, UNDEFINED_OPCODE } from "./support/tiny-guests.ts";

async function boot(kernel, options = {}) {
  const vm = await Machine.start({ kernel, memory: "128M", ...options });
  onTestFinished(() => vm.stop());
  return vm;
}

test("a guest that powers off leaves a machine that can be inspected and started again", async () => {
  const vm = await boot(tinyGuest(print("bye é\n"), POWER_OFF));
  expect(await vm.waitForHalt()).toMatchObject({ reason: "power-off" });
  expect([vm.state, vm.console.text]).toEqual(["off", "bye é\n"]);
  await expect(vm.console.waitFor("never")).rejects.toThrow(HaltError);
  await expect(vm.resume()).rejects.toThrow("the guest has powered off");

  await vm.reset();
  await vm.waitForHalt();
  expect(vm.console.text).toBe("bye é\nbye é\n");
  expect(await vm.inspect("power")).toEqual({ powerOffs: 2, resets: 0 });
});

test("a triple fault is reported with its cause", async () => {
  const vm = await boot(tinyGuest(UNDEFINED_OPCODE));
  expect(await vm.waitForHalt()).toMatchObject({ reason: "crash", message: expect.stringMatching(/triple fault.*0x1000000/) });
  expect(vm.state).toBe("crashed");
});

test("a guest that resets without end can still be paused and stopped", async () => {
  const vm = await boot(tinyGuest(print("boot\n"), RESET));
  await vm.console.waitFor("boot\n".repeat(5));
  await vm.pause();
  const { text } = vm.console;
  await new Promise((resolve) => setTimeout(resolve, 200));
  expect([vm.state, vm.console.text]).toEqual(["paused", text]);
  await vm.resume();
  await vm.console.waitFor(text + "boot");
  await vm.stop();
  expect(vm.halt.reason).toBe("stop");
  await expect(vm.reset()).rejects.toThrow("has been stopped");
});

test("the console passes all 256 byte values, and loses none of a large paste", async () => {
  const vm = await boot(tinyGuest(ECHO));
  const sent = Buffer.from(Uint8Array.from({ length: 300_000 }, (_, index) => index + (index >> 8)));
  let received = Buffer.alloc(0);
  await new Promise((resolve) => {
    vm.console.onData((bytes) => (received = Buffer.concat([received, bytes])).length >= sent.length && resolve());
    void vm.console.write(sent);
  });
  expect(received.equals(sent)).toBe(true);
});

test("a pause stops the processor, and changes that overlap take their turns", async () => {
  const vm = await boot(tinyGuest());
  const states = [];
  vm.onStateChange((state) => states.push(state));
  await Promise.all([vm.pause(), vm.pause(), vm.resume(), vm.reset(), vm.pause()]);
  expect(states).toEqual(["paused", "running", "paused"]);
  const progress = () => Promise.all([vm.inspect("partition/processor/instructions"), vm.inspect("partition/timeNs")]);
  const before = await progress();
  await new Promise((resolve) => setTimeout(resolve, 100));
  expect(await progress()).toEqual(before);
});

test("the tree is plain JSON, answers by path and depth, and takes checked updates", async () => {
  const vm = await boot(tinyGuest(), { disks: ["mem:1M"] });
  const tree = await vm.inspect();
  expect(JSON.parse(JSON.stringify(tree))).toEqual(tree);
  expect(tree).toMatchObject({ machine: { state: "running" }, memory: { ramSize: 2 ** 27 }, storage: { luns: { 0: {} } } });
  expect(JSON.stringify(tree)).not.toContain('"error":');
  expect(await vm.inspect("", { depth: 1 })).toMatchObject({ machine: "…", vmbus: "…" });
  await expect(vm.inspect("vmbus/nothing")).rejects.toThrow(ConfigError);
  await expect(vm.inspect("", { depth: -1 })).rejects.toThrow("depth must");

  expect(await vm.update("log/level", "debug")).toBe("debug");
  await expect(vm.update("log/level", "loud")).rejects.toThrow("log/level must be one of");
  await expect(vm.update("machine/state", "off")).rejects.toThrow("not a field that can be changed");
  await expect(vm.exec("true")).rejects.toThrow("only in a built guest");
});

describe("a mistake is one line that names it", () => {
  const vmlinuz = readFileSync(join(GUEST, "vmlinuz"));
  const arm = elf({ machine: 183, entry: 0x100_0000, segments: [{ address: 0x100_0000, data: Buffer.alloc(4) }] });
  test.for([
    ["a missing kernel", { kernel: "no/such/kernel" }, /no\/such\/kernel: no such file/],
    ["a folder for a kernel", { kernel: GUEST }, /folder/],
    ["a truncated kernel", { kernel: vmlinuz.subarray(0, vmlinuz.length / 2) }, /truncated/],
    ["a kernel for another processor", { kernel: arm }, /arm|aarch64/i],
    ["too little memory", { memory: "64M" }, /too little.*128 MiB/],
    ["too much memory", { memory: "4G" }, /too much.*3 GiB/],
    ["a misspelt option", { memroy: "1G" }, /no option "memroy"/],
    ["an option of the wrong type", { disks: "mem:1G" }, /disks must be a list/],
    ["a missing disk", { kernel: tinyGuest(), disks: ["no/such/disk"] }, /no\/such\/disk/],
  ])("%s", async ([, options, message]) => {
    const error = await Machine.start(options).catch((thrown) => thrown);
    expect(error).toBeInstanceOf(ConfigError);
    expect(error.message).toMatch(message);
    expect(error.message).not.toContain("\n");
  });
});

test("a start can be cancelled", async () => {
  const controller = new AbortController();
  const starting = Machine.start({ signal: controller.signal, onProgress: () => controller.abort(new Error("enough")) });
  await expect(starting).rejects.toThrow("enough");
});

test("Node exits by itself after a stop, a failed start and a power-off", async () => {
  const kernel = (guest) => `Buffer.from("${guest.toString("base64")}", "base64")`;
  const script = `
    import { Machine } from "tabvisor";
    await (await Machine.start({ kernel: ${kernel(tinyGuest())}, timeout: 1000 })).stop();
    await Machine.start({ kernel: "missing" }).catch(() => {});
    const vm = await Machine.start({ kernel: ${kernel(tinyGuest(POWER_OFF))}, trace: true });
    await vm.waitForHalt();
    console.log(await vm.inspect("power/powerOffs"));`;
  const result = await run(process.execPath, ["--input-type=module", "--eval", script], { cwd: ROOT, timeout: 60_000 });
  expect(result).toMatchObject({ code: 0, stdout: "1\n", stderr: "" });
});
