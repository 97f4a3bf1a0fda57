// Consistent snapshots and exports, with the stock hv_utils and hv_vss_daemon, and files that are copied in through the agent.
import { join } from "node:path";
import { afterAll, beforeAll, expect, test } from "vitest";
import { noise } from "../src/disk/testing/fakes.ts";
import { Machine } from "../src/index.ts";
import { run, scratch } from "./support/command.ts";
import { output } from "./support/linux-checks.ts";
import { tracked } from "./support/snapshots.ts";

const { folder, file } = scratch(afterAll);

let vm: Machine;
beforeAll(async () => {
  vm = await Machine.start({ memory: "256M", shares: ["mem:1M"] });
  await vm.exec("true");
});
afterAll(() => vm.stop());

/** Exports the root, checks it without replaying its journal, and gives what /root/note holds there. */
async function noteOnDisk(machine, options?) {
  const image = join(folder, "root.img");
  await machine.disks.exportTo(0, image, { format: "raw", ...options });
  expect(await run("e2fsck", ["-fn", image])).toMatchObject({ code: 0, stdout: expect.not.stringContaining("journal") });
  return (await run("debugfs", ["-R", "cat /root/note", image])).stdout;
}

test("a consistent export and a consistent snapshot have what was only in the cache, and both guests can write afterwards", async () => {
  await output(vm, "echo first > note");
  expect(await noteOnDisk(vm, { consistent: true })).toBe("first\n");
  await output(vm, "echo second > note");
  const copy = await tracked(Machine.restore(await vm.save({ consistent: true }), { paused: true }));
  expect(await noteOnDisk(copy)).toBe("second\n");
  await expect(copy.save({ consistent: true })).rejects.toThrow("resume it first");
  await copy.resume();
  for (const machine of [vm, copy]) await output(machine, "echo third > note");
});

test("an export that is cancelled leaves the guest thawed", async () => {
  const onProgress = () => Promise.reject(new Error("no more"));
  await expect(vm.disks.export(0, { consistent: true, onProgress })).rejects.toThrow("no more");
  await output(vm, "echo fourth > note");
});

test("a file is copied in whole or not at all", async () => {
  const bytes = noise(1_500_000);
  const path = "/root/new folder/größe '$x'";
  await vm.copyIn(bytes, path);
  const read = async () => Buffer.from(await new Response(vm.spawn(["cat", path]).stdout).arrayBuffer());
  expect((await read()).equals(bytes)).toBe(true);
  await expect(vm.copyIn(new Blob(["x"]), path, { overwrite: false })).rejects.toThrow("the file exists");
  await output(vm, "chmod 700 /root/new*/*");
  await vm.copyIn(file("short", "text"), path);
  expect([`${await read()}`, await output(vm, "stat -c %a /root/new*/*")]).toEqual(["text", "700"]);

  await expect(vm.copyIn(bytes, "/mnt/share/large")).rejects.toThrow("No space left");
  expect(await output(vm, "ls -A /mnt/share")).toBe("");
  await expect(vm.copyIn(bytes, "/dev/null")).rejects.toThrow("not a regular file");
  await expect(vm.copyIn(bytes, "root/")).rejects.toThrow("absolute path");
});
