import { createHash } from "node:crypto";
import { readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, afterEach, beforeAll, expect, test } from "vitest";
import { noise } from "../src/disk/testing/fakes.ts";
import { contentOf, qemuImg } from "../src/disk/testing/files.ts";
import { RangeServer } from "../src/disk/testing/range-server.ts";
import { Machine } from "../src/index.ts";
import { scratch } from "./support/command.ts";
import { output } from "./support/linux-checks.ts";
import { deviceOf, removeDisk, sysfsOf, until } from "./support/storage.ts";

const { folder, file } = scratch(afterAll);
const CONTENT = noise(2 ** 20);
const md5 = (bytes) => `${createHash("md5").update(bytes).digest("hex")}  -`;

const warnings = [];
let vm;

beforeAll(async () => {
  vm = await Machine.start({ onWarning: (message) => warnings.push(message) });
  await output(vm, "true");
}, 300_000);
afterAll(() => vm.stop());
afterEach(async () => {
  for (const { lun } of vm.halt ? [] : (await vm.disks.list()).slice(1)) await removeDisk(vm, lun);
});

const add = async (disk) => deviceOf(vm, await vm.disks.add(disk));
const readSector = (device, sector) => vm.exec(`dd if=${device} of=/dev/null bs=512 skip=${sector} count=1 iflag=direct`);

test("the guest notices a disk come, grow and go", async () => {
  const device = await add("mem:8M,lun=255");
  await output(vm, `echo hello | dd of=${device} conv=fsync`);
  await vm.disks.resize(255, "3T");
  await until(vm, `[ $(blockdev --getsize64 ${device}) = ${3 * 2 ** 40} ]`);
  await output(vm, `echo world | dd of=${device} bs=512 seek=${2 ** 32} conv=fsync,notrunc; blockdev --flushbufs ${device}`);
  expect(await output(vm, `head -c 5 ${device}; dd if=${device} bs=512 skip=${2 ** 32} count=1 | head -c 5`)).toBe("helloworld");
  await expect(vm.disks.resize(255, "1M")).rejects.toThrow(/would lose the end/);
});

test("a disk that takes another's place at once is seen as a new one", async () => {
  const device = await add("mem:2M");
  await output(vm, `head -c 512 ${device}`);
  await vm.pause();
  await vm.disks.remove(1);
  await vm.disks.add(new Blob([CONTENT]));
  await vm.resume();
  await until(vm, `[ "$(cat ${sysfsOf(1)}/block/*/size)" = 2048 ]`);
  expect(await output(vm, `md5sum < ${await deviceOf(vm, 1)}`)).toBe(md5(CONTENT));
});

test("4096-byte sectors and write protection reach the guest", async () => {
  const device = await add(`${file("protected", CONTENT)},sector=4096,ro`);
  expect(await output(vm, `blockdev --getss ${device}; blockdev --getro ${device}; md5sum < ${device}`)).toBe(`4096\n1\n${md5(CONTENT)}`);
});

test("fstrim frees a layer's memory", async () => {
  const device = await add("mem:32M");
  const stored = async () => (await vm.disks.list())[1].levels[0].storedBytes;
  await output(vm, `mke2fs ${device} && mkdir /mnt/a && mount ${device} /mnt/a && head -c 8000000 /dev/zero > /mnt/a/f && sync`);
  const before = await stored();
  await output(vm, "rm /mnt/a/f && sync && fstrim /mnt/a && umount /mnt/a");
  expect(before - (await stored())).toBeGreaterThan(7_900_000);
});

test("a qcow2 keeps the guest's files, gives trimmed room back and grows, and its parent is left alone", async () => {
  const [parent, image] = [file("parent.raw", CONTENT), join(folder, "overlay.qcow2")];
  qemuImg("create", "-f", "qcow2", "-b", "parent.raw", "-F", "raw", image, "32M");
  const device = await add(image);
  await output(vm, `mke2fs ${device} && mkdir /mnt/q && mount ${device} /mnt/q && echo kept > /mnt/q/note`);
  await output(vm, "head -c 8000000 /dev/zero > /mnt/q/big && sync");
  const before = statSync(image).size;
  await output(vm, `rm /mnt/q/big && sync && fstrim /mnt/q && umount /mnt/q && dd if=/dev/null of=${device} conv=fsync,notrunc`);
  expect(before - statSync(image).size).toBeGreaterThan(4_000_000);
  await vm.disks.resize(1, "1T");
  await until(vm, `[ $(blockdev --getsize64 ${device}) = ${2 ** 40} ]`);
  await removeDisk(vm, 1);
  qemuImg("check", image);
  expect(await output(vm, `mount ${await add(image)} /mnt/q && cat /mnt/q/note && umount /mnt/q`)).toBe("kept");
  expect(readFileSync(parent).equals(CONTENT)).toBe(true);
});

test("a layer on a VHDX keeps what the guest wrote, and an export has both", async () => {
  const image = join(folder, "base.vhdx");
  qemuImg("convert", "-O", "vhdx", file("content", CONTENT), image);
  const disk = `diff:${join(folder, "layer")}:${image}`;
  await output(vm, `printf hello | dd of=${await add(disk)} conv=fsync,notrunc`);
  await expect(vm.disks.add(disk)).rejects.toThrow(/in use/);
  const expected = file("expected", Buffer.from(CONTENT).fill("hello", 0, 5));
  await vm.disks.exportTo(1, join(folder, "export.qcow2"));
  qemuImg("compare", expected, join(folder, "export.qcow2"));
  writeFileSync(join(folder, "export.vhd"), Buffer.from(await (await vm.disks.export(1, { format: "vhd" })).arrayBuffer()));
  qemuImg("compare", "-F", "vpc", expected, join(folder, "export.vhd"));
  await removeDisk(vm, 1);
  expect((await contentOf(disk)).equals(readFileSync(expected))).toBe(true);
});

test("a DVD is read, changed by the host and taken out", async () => {
  const device = await add(`${file("first", CONTENT)},dvd`);
  expect([device, await output(vm, `md5sum < ${device}`)]).toEqual(["/dev/sr0", md5(CONTENT)]);
  const second = noise(300 * 2048, 2);
  await vm.disks.changeDisc(1, second);
  expect(await output(vm, `md5sum < ${device}`)).toBe(md5(second));
  await vm.disks.changeDisc(1, null);
  expect((await vm.exec(`md5sum ${device}`)).stderr).toContain("No medium found");
});

test("injected faults reach the guest, and end on request", async () => {
  const device = await add("mem:8M");
  await vm.disks.setFaults(1, { errors: [{ sector: 9000, count: 1 }] });
  expect((await readSector(device, 9000)).code).toBe(1);
  expect(await output(vm, "dmesg")).toMatch(/critical medium error, dev sd., sector 9000/);
  expect((await readSector(device, 9001)).code).toBe(0);
  await vm.disks.setFaults(1, { dropCompletions: 1 });
  const read = readSector(device, 9000);
  await expect.poll(() => vm.inspect("storage/luns/1/faults/dropped"), { timeout: 60_000 }).toBe(1);
  await vm.disks.setFaults(1, {});
  expect((await read).code).toBe(0);
  await expect(vm.disks.setFaults(1, { latencyMs: -1 })).rejects.toThrow(/^faults.latencyMs/);
});

test("a dead server is an I/O error for the guest, and a message for the user", async ({ onTestFinished }) => {
  const server = await RangeServer.start({ image: noise(32 * 2 ** 20) });
  onTestFinished(() => server.close());
  const url = server.url("image");
  const device = await add(url);
  expect((await readSector(device, 20_000)).code).toBe(0);
  server.intercept = (_, response) => response.destroy();
  expect((await readSector(device, 40_000)).stderr).toContain("Input/output error");
  expect(warnings.at(-1)).toContain(`a disk read failed: cannot read ${url}`);
});

test("a machine that has powered off lets go of its files, and needs them back to boot", async () => {
  const image = file("written", CONTENT);
  await output(vm, `printf hello | dd of=${await add(image)} conv=notrunc`);
  await vm.shutdown();
  const other = await Machine.start({ disks: [image] });
  await expect(vm.reset())
    .rejects.toThrow(/in use/)
    .finally(() => other.stop());
  expect(readFileSync(image).toString("latin1", 0, 5)).toBe("hello");
  expect((await vm.disks.export(1, { format: "raw" })).size).toBe(CONTENT.length);
});
