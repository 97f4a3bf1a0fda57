// No output destroys an input, and no symlink of a guest's leads the host out of a share. The guests here are a few instructions.
import { spawnSync } from "node:child_process";
import * as fs from "node:fs";
import { join } from "node:path";
import { afterAll, expect, onTestFinished, test } from "vitest";
import { noise } from "../src/disk/testing/fakes.ts";
import { qemuImg } from "../src/disk/testing/files.ts";
import { Machine } from "../src/index.ts";
import { run, scratch, serve, TABVISOR, tabvisor } from "./support/command.ts";
import { POWER_OFF, print, RESET, tinyGuest } from "./support/tiny-guests.ts";

const { folder, file } = scratch(afterAll);
process.env.XDG_STATE_HOME = scratch(afterAll).folder;
const at = (name) => join(folder, name);
const CONTENT = noise(2 ** 20);
const kernel = file("kernel", tinyGuest());
const isIntact = (name) => CONTENT.equals(fs.readFileSync(at(name)));

async function started(options) {
  const vm = await Machine.start({ kernel, memory: "128M", ...options });
  onTestFinished(() => vm.stop().catch(() => undefined));
  return vm;
}

test("a save or an export replaces none of the machine's files, by any name, until its disk is removed", async () => {
  const [initrd, parent] = [file("initrd", CONTENT), file("parent", CONTENT)];
  qemuImg("create", "-f", "qcow2", "-b", "parent", "-F", "raw", at("child"));
  qemuImg("create", "-f", "qcow2", "-o", `data_file=${at("data")}`, at("with-data"), "1M");
  fs.linkSync(parent, at("hard"));
  fs.symlinkSync("initrd", at("soft"));
  file("layer.nvram", "variables");
  const vm = await started({ initrd, disks: [`diff:${at("layer")}:${at("child")}`, `${at("with-data")},ro`, "mem:1M"] });
  for (const name of ["kernel", "soft", "layer", "layer.nvram", "child", "hard", "data"]) {
    await expect(vm.saveTo(at(name))).rejects.toThrow(/would destroy/);
    await expect(vm.disks.exportTo(2, at(name))).rejects.toThrow(/would destroy/);
  }
  await expect(vm.disks.add(initrd)).rejects.toThrow(/would destroy/);
  expect([isIntact("initrd"), isIntact("parent")]).toEqual([true, true]);
  await vm.disks.remove(1);
  await vm.disks.exportTo(2, at("with-data"));

  fs.chmodSync(file("saved", "an older snapshot"), 0o644);
  for (let turn = 0; turn < 2; turn++) await vm.saveTo(at("saved"));
  expect(fs.statSync(at("saved")).mode & 0o777).toBe(0o600);
  await vm.stop();
  const restored = await Machine.restore(at("saved"));
  await expect(restored.saveTo(at("saved")).finally(() => restored.stop())).rejects.toThrow(/would destroy/);
});

test("a machine that has let go of its files at power-off still does not export over them", async () => {
  const vm = await started({ kernel: tinyGuest(POWER_OFF), disks: [`diff:${at("off-layer")}:${file("off-base", CONTENT)}`, "mem:1M"] });
  await vm.waitForHalt();
  await expect(vm.disks.exportTo(1, at("off-base"))).rejects.toThrow(/would destroy/);
});

test.concurrent.for([
  ["run --disk diff:L:in --save in -- true", "would destroy in"],
  ["run --keep in.keep --save in.keep -- true", "would destroy in.keep"],
  ["run --save missing/vm.tv -- echo ran", "no such file"],
  ["run --kernel ../kernel --disk diff:in:in", "would destroy in"],
  ["run --kernel ../kernel --initrd in --nvram in", "would destroy in"],
  ["disk convert in ./in", "would destroy in"],
  ["igvm build --kernel ../kernel --initrd in -o in", "would destroy in"],
  ["nvram init --force --custom ../empty.json ../empty.json", "would destroy"],
])("%s is refused", async ([line, message], { expect }) => {
  const cwd = fs.mkdtempSync(at("command-"));
  fs.writeFileSync(join(cwd, "in"), CONTENT);
  const settings = { type: "Microsoft.Compute/disks", properties: { uefiSettings: {} } };
  if (line.startsWith("nvram")) file("empty.json", JSON.stringify(settings));
  expect(await tabvisor(line.split(" "), { cwd })).toMatchObject({ code: 2, stdout: "", stderr: expect.stringContaining(message) });
  expect(CONTENT.equals(fs.readFileSync(join(cwd, "in")))).toBe(true);
});

test("no symlink leads a snapshot, a disk or a layer out of a writable share, also at a reset", async () => {
  for (const name of ["share/sub", "outside"]) fs.mkdirSync(at(name), { recursive: true });
  for (const name of ["outside/disk", "share/sub/disk"]) file(name, CONTENT);
  fs.symlinkSync("../outside/disk", at("share/last"));
  fs.symlinkSync("sub", at("share/inner"));
  const vm = await started({ kernel: tinyGuest(POWER_OFF), shares: [at("share")], disks: [at("share/inner/disk"), "mem:1M"] });
  await vm.waitForHalt();
  await vm.disks.exportTo(1, at("share/inner/export"));
  fs.renameSync(at("share/sub"), at("share/moved"));
  fs.symlinkSync("../outside", at("share/sub"));
  const refusal = /leads out of the shared folder/;
  for (const name of ["last", "sub/disk", "inner/new"]) {
    await expect(vm.disks.exportTo(1, at(`share/${name}`))).rejects.toThrow(refusal);
    await expect(vm.disks.add(`${at(`share/${name}`)},ro`)).rejects.toThrow(refusal);
    await expect(vm.disks.add(`diff:${at(`share/${name}`)}:mem:1M`)).rejects.toThrow(refusal);
  }
  await expect(vm.reset()).rejects.toThrow(refusal);
  await expect(started({ shares: [at("share")], nvram: at("share/sub/vars") })).rejects.toThrow(refusal);
  await expect(started({ shares: [at("share")], initrd: at("share/last") })).rejects.toThrow(refusal);
  expect([fs.readdirSync(at("outside")), isIntact("outside/disk")]).toEqual([["disk"], true]);
});

test("256 disks that are written in place fit in 1,024 descriptors", async () => {
  const disks = Array.from({ length: 256 }, (_, index) => ["--disk", file(`many-${index}`, CONTENT.subarray(0, 4096))]).flat();
  const args = [process.execPath, TABVISOR, "run", "--memory", "128M", "--kernel", file("off", tinyGuest(POWER_OFF)), ...disks];
  expect(await run("sh", ["-c", 'ulimit -n 1024; exec "$@"', "sh", ...args])).toMatchObject({ code: 0, stderr: "" });
});

test("a kernel and an initrd may be pipes, and the guest boots from them again after a reset", async () => {
  const script = '"$1" "$2" run --memory 128M --kernel /dev/stdin --initrd <(echo initrd) | head -c 10';
  const result = await run("bash", ["-c", script, "bash", process.execPath, TABVISOR], { input: tinyGuest(print("boot\n"), RESET) });
  expect(result).toMatchObject({ stdout: "boot\nboot\n", stderr: "" });
});

test("serve takes a pipe and a block device, and keeps writers from its disks", async () => {
  spawnSync("mkfifo", [at("pipe")]);
  const device = spawnSync("losetup", ["--find", "--show", file("backing", CONTENT)], { encoding: "utf8" }).stdout?.trim();
  if (device) onTestFinished(() => void spawnSync("losetup", ["--detach", device]));
  void fs.promises.writeFile(at("pipe"), "a kernel");
  const server = await serve(["serve", "--port", "0", "--kernel", at("pipe"), "--disk", `${device || at("backing")},ro`]);
  try {
    const machine = await (await server.get("machine.json")).json();
    expect(await (await server.get(machine.kernel)).text()).toBe("a kernel");
    const url = server.url + machine.disks[0].replace(",ro", "") + server.search;
    const end = await fetch(url, { headers: { range: `bytes=${CONTENT.length - 512}-${CONTENT.length + 99}` } });
    expect(Buffer.from(await end.arrayBuffer())).toEqual(CONTENT.subarray(-512));
    await expect(started({ disks: [device || at("backing")] })).rejects.toThrow(/in use/);
  } finally {
    await server.stop();
  }
});
