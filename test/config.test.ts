// `vm.config` and `vm.powerOff()`.
import { readFileSync } from "node:fs";
import { afterAll, expect, test } from "vitest";
import { Machine } from "../src/index.ts";
import { scratch } from "./support/command.ts";
import { output } from "./support/linux-checks.ts";
import { deviceOf } from "./support/storage.ts";
import { SPIN, tinyGuest, UNDEFINED_OPCODE } from "./support/tiny-guests.ts";

const { folder, file } = scratch(afterAll);

test("the config follows each change of the disks, survives a restore, and starts the same machine", async () => {
  const [kernel, image] = [file("kernel", tinyGuest(SPIN)), file("image.raw", Buffer.alloc(2 ** 16, 7))];
  const picked = new File([Buffer.alloc(2 ** 16, 9)], "image");
  await using vm = await Machine.start({ kernel, memory: 2 ** 28, cmdline: "quiet", disks: ["mem:1M"], shares: ["mem:,tag=src,uid=5"] });
  const first = vm.config;
  expect(first).toMatchObject({ kernel, memory: "256M", cmdline: "quiet", cpu: "jit", disks: ["mem:1M"], shares: ["mem:,tag=src,uid=5"] });
  expect(vm.config).toBe(first);

  await vm.disks.add(`memdiff:${image}`);
  await vm.disks.add({ disk: "memdiff:image,lun=7", files: [picked] });
  await vm.disks.resize(0, "3M");
  const local = { disk: "memdiff:file:image,lun=7", files: [expect.objectContaining({ name: "image", size: 2 ** 16 })] };
  expect(vm.config.disks).toEqual(["mem:3M", `memdiff:${image}`, local]);
  await vm.disks.remove(0);
  await expect(vm.disks.add("no such file")).rejects.toThrow();
  expect([vm.config.disks, first.disks]).toEqual([[`memdiff:${image},lun=1`, local], ["mem:1M"]]);

  await using copy = await Machine.restore(await vm.save(), { cpu: "interpreter" });
  expect(copy.config).toEqual({ ...vm.config, cpu: "interpreter", kernel: expect.any(Blob), disks: [`memdiff:${image},lun=1`, local] });
  expect(Buffer.from(await copy.config.kernel.arrayBuffer())).toEqual(readFileSync(kernel));
  await using again = await Machine.start(copy.config);
  expect(await again.disks.list()).toEqual(await vm.disks.list());
}, 120_000);

test("a power cut keeps a real guest's synced files, in memory too, and a restored machine knows its kept root", async () => {
  const keep = `${folder}/root.layer`;
  await using vm = await Machine.start({ keep, memory: "256M", shares: ["mem:"], trace: true });
  const device = await deviceOf(vm, await vm.disks.add("mem:1M"));
  await output(vm, `echo root > note; echo share > /mnt/share/note; echo disk > ${device}; sync`);
  const running = vm.exec("sleep 1000").catch((error) => error.halt);
  await Promise.all([vm.powerOff(), vm.powerOff()]);
  expect([vm.state, await running]).toEqual(["off", { reason: "power-off", message: "the power has been cut" }]);
  expect(await vm.trace.events()).not.toEqual([]);

  await vm.reset();
  expect(await output(vm, `cat note /mnt/share/note; head -n 1 ${await deviceOf(vm, 1)}`)).toBe("root\nshare\ndisk");
  expect(vm.config).toMatchObject({ guest: "default", keep, disks: ["mem:1M"], shares: ["mem:"] });
  expect(vm.config).not.toHaveProperty("cmdline");
  const snapshot = await vm.save();
  await using copy = await Machine.restore(snapshot, { discard: true });
  expect(copy.config).toEqual({ ...vm.config, keep: undefined, trace: false });
  await vm.stop();
  await using kept = await Machine.restore(snapshot, { revert: true });
  expect(kept.config).toEqual({ ...vm.config, trace: false });
}, 300_000);

test("the power can be cut while paused and after a crash, but not once the machine is freed", async () => {
  const paused = await Machine.start({ kernel: tinyGuest(SPIN), memory: "128M" });
  await paused.pause();
  await paused.powerOff();
  await paused.reset();
  expect(paused.state).toBe("running");
  await paused.stop();
  await expect(paused.powerOff()).rejects.toThrow("stopped");

  await using crashed = await Machine.start({ kernel: tinyGuest(UNDEFINED_OPCODE), memory: "128M" });
  await crashed.waitForHalt();
  await crashed.powerOff();
  expect([crashed.state, crashed.halt.reason]).toEqual(["off", "power-off"]);
}, 120_000);
