// Core dumps, reading memory, and saving a machine that has crashed. debug-linux.test.ts does more with Linux.
import { existsSync, readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { afterAll, expect, onTestFinished, test, vi } from "vitest";
import { ConfigError, Machine } from "../src/index.ts";
import { run, scratch, tabvisor } from "./support/command.ts";
import { print, tinyGuest, UNDEFINED_OPCODE } from "./support/tiny-guests.ts";

const { folder, file } = scratch(afterAll);
/** mov ebx, 0x1234; mov [0x2000000], ebx */
const LEAVE_TRACES = [0xbb, 0x34, 0x12, 0, 0, 0x89, 0x1c, 0x25, 0, 0, 0, 2];
const CRASHING = tinyGuest(LEAVE_TRACES, print("up\n"), UNDEFINED_OPCODE);

async function owned(starting) {
  const vm = await starting;
  onTestFinished(() => vm.stop());
  return vm;
}

async function tracesIn(core) {
  const { stdout } = await run("gdb", ["-nx", "-batch", "-c", core, "-ex", "p/x $rbx", "-ex", "p/x *(int *) 0x2000000"]);
  return stdout.match(/(?<=^\$\d = ).*/gm);
}

test("--dump writes a private core when the guest crashes or the time runs out, and only then", async () => {
  const [crash, hang] = [join(folder, "crash.core"), join(folder, "hang.core")];
  expect((await tabvisor(["run", "--kernel", file("crashing", CRASHING), "--dump", crash])).code).toBe(125);
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
  onTestFinished(() => void vi.useRealTimers());
  const vm = await owned(Machine.start({ kernel: tinyGuest(LEAVE_TRACES, print("up\n")), dump: hang, timeout: 10 }));
  await vm.console.waitFor("up\n");
  vi.advanceTimersByTime(10_000).useRealTimers();
  expect((await vm.waitForHalt()).reason).toBe("timeout");
  for (const core of [crash, hang]) {
    expect(await tracesIn(core)).toEqual(["0x1234", "0x1234"]);
    const { mode, blocks } = statSync(core);
    expect([mode & 0o777, blocks * 512 < 2 ** 24]).toEqual([0o600, true]);
  }
  const dump = join(folder, "unwanted");
  await (await Machine.start({ kernel: tinyGuest(), dump })).stop();
  expect(readdirSync(folder).filter((name) => /unwanted|partial/.test(name))).toEqual([]);
});

test("a dump never replaces an input, and a bad place is refused at the start", async () => {
  const kernel = file("kernel", tinyGuest());
  await expect(Machine.start({ kernel, dump: kernel })).rejects.toThrow("in use as an input");
  await expect(Machine.start({ kernel, dump: join(folder, "missing/core") })).rejects.toThrow(ConfigError);
  const disk = file("disk.raw", Buffer.alloc(2 ** 20));
  const vm = await owned(Machine.start({ kernel, disks: [disk] }));
  for (const input of [kernel, disk]) await expect(vm.dump(input)).rejects.toThrow("in use as an input");
  expect([vm.state, statSync(disk).size]).toEqual(["running", 2 ** 20]);
});

test("a crashed machine is saved, and restored as a crashed one that can be read, dumped and reset", async () => {
  const [snapshot, core] = [join(folder, "crashed.tabvisor"), join(folder, "restored.core")];
  const vm = await owned(Machine.start({ kernel: CRASHING, memory: "128M", disks: [file("kept.raw", Buffer.alloc(2 ** 20))] }));
  const halt = await vm.waitForHalt();
  await vm.saveTo(snapshot);
  await expect(vm.nmi()).rejects.toThrow("cannot send an NMI: triple fault");

  const copy = await owned(Machine.restore(snapshot, { lazy: true }));
  expect([copy.state, copy.halt, copy.console.text]).toEqual(["crashed", halt, "up\n"]);
  expect(await copy.inspect("partition/processor/rip")).toBe(await vm.inspect("partition/processor/rip"));
  await copy.dump(core);
  expect(await tracesIn(core)).toEqual(["0x1234", "0x1234"]);
  expect(Buffer.from(await (await vm.dump()).arrayBuffer()).equals(readFileSync(core))).toBe(true);
  expect([...(await copy.memory.read(0x200_0000, 2))]).toEqual([0x34, 0x12]);
  await expect(copy.memory.read(128 * 2 ** 20 - 1, 2)).rejects.toThrow("0x8000000 is not RAM");
  await expect(copy.memory.read(2 ** 60, 2)).rejects.toThrow("bigint");
  await expect(copy.resume()).rejects.toThrow("triple fault");
  await copy.reset();
  await copy.waitForHalt();
  expect(copy.console.text).toBe("up\nup\n");

  const late = join(folder, "late.core");
  expect([(await tabvisor(["run", "--restore", snapshot, "--dump", late])).code, existsSync(late)]).toEqual([125, true]);
});
