// What tells one machine from another, and what a disk is taken for. The guest is a few instructions that print its SMBIOS tables.
import { copyFileSync, renameSync } from "node:fs";
import { join } from "node:path";
import { afterAll, expect, onTestFinished, test, vi } from "vitest";
import { fatImage, withTools } from "../src/firmware/uefi/testing/images.ts";
import { Machine, type MachineOptions } from "../src/index.ts";
import { scratch } from "./support/command.ts";
import { print, tinyGuest } from "./support/tiny-guests.ts";

const { folder, file } = scratch(afterAll);
const PATIENT = { timeout: 100_000 };
vi.setConfig({ testTimeout: 600_000 });
// mov esi, 0xf0000; mov ecx, 600; mov dx, 0x3f8; rep outsb, and after the message: sti; hlt
const KERNEL = tinyGuest([0xbe, 0, 0, 0x0f, 0, 0xb9, 0x58, 2, 0, 0, 0x66, 0xba, 0xf8, 3, 0xf3, 0x6e], print("<end>"), [0xfb, 0xf4]);
const BASE = file("base.img", fatImage({ "EFI/BOOT/README": "a system" }));

async function kept(starting: Promise<Machine>) {
  const vm = await starting;
  onTestFinished(() => vm.stop());
  return vm;
}

const start = (options: MachineOptions) => kept(Machine.start({ memory: "128M", ...(!options.uefi && { kernel: KERNEL }), ...options }));
const serialSeen = async (vm: Machine) => (await vm.console.waitFor(/((?:\d{4}-){6}\d\d)[^]*?<end>/))[1];

async function uuidOf(options: MachineOptions) {
  const vm = await start(options);
  return vm.inspect("smbios/uuid", PATIENT).finally(() => vm.stop());
}

test("a machine is the same one after a reboot, a migration, and a restore onto a new layer", async () => {
  const vm = await start({ disks: [`memdiff:${BASE}`] });
  const serial = await serialSeen(vm);
  const { port1, port2 } = new MessageChannel();
  const [, moved] = await Promise.all([vm.migrate(port1), kept(Machine.receive(port2))]);
  const disks = [`diff:${join(folder, "restored")}:${BASE}`];
  const restored = await kept(Machine.restore(await moved.save(), { disks }));
  await restored.reset();
  expect(await serialSeen(restored)).toBe(serial);
  await restored.stop();
  expect(await serialSeen(await start({ disks }))).toBe(serial);
  expect(await serialSeen(await start({ disks: [`memdiff:${BASE}`] }))).not.toBe(serial);
});

test("a store of variables and an image each keep a UUID, and a layer on that image is another machine", async () => {
  const [image, moved] = [join(folder, "own.img"), join(folder, "moved.img")];
  copyFileSync(BASE, image);
  expect(await uuidOf({ disks: [image] })).toBe(await uuidOf({ disks: [image] }));
  const uuid = await uuidOf({ uefi: true, disks: [image] });
  for (const ending of ["", ".nvram"]) renameSync(image + ending, moved + ending);
  expect(await uuidOf({ uefi: true, disks: [moved] })).toBe(uuid);
  expect(await uuidOf({ uefi: true, nvram: `${moved}.nvram` })).toBe(uuid);
  expect(await uuidOf({ uefi: true, disks: [`diff:${join(folder, "child")}:${moved}`] })).not.toBe(uuid);
});

test("the identity and the controllers can be set, and a snapshot keeps them", async () => {
  const identity = { uuid: "01234567-89ab-4def-8123-456789abcdef", serialNumber: "my serial", assetTag: "my tag" };
  const scsiGuids = ["f8b3781a-1e82-4818-a1c3-63d806ec15bb", "f8b3781b-1e82-4818-a1c3-63d806ec15bb"];
  const original = await start({ ...identity, scsiGuids, disks: ["mem:1M", "mem:1M,lun=65"] });
  await original.console.waitFor(/my serial.my tag/);
  const vm = await kept(Machine.restore(await original.save()));
  expect(await vm.inspect("smbios", PATIENT)).toEqual(identity);
  const { instanceId, otherControllers } = await vm.inspect("storage", PATIENT);
  expect([instanceId, otherControllers[0].instanceId, Object.keys(otherControllers[0].luns)]).toEqual([...scsiGuids, ["1"]]);
  await expect(vm.disks.add("mem:1M,lun=128")).rejects.toThrow("2 SCSI controllers have LUNs 0 to 127");
  await expect(Machine.start({ uuid: "1234" })).rejects.toThrow("uuid must be a GUID");
});

test("an ISO is a DVD, unless a layer or a sector size makes a hard disk of it", async () => {
  const { image } = withTools("mkdir t; echo text > t/file; rm image; xorriso -as mkisofs -o image t");
  const iso = file("disc", image);
  const vm = await start({ disks: [iso, image, `${iso},ro`, `${iso},sector=512`, `memdiff:${iso}`] });
  const types = async (machine: Machine) => (await machine.disks.list()).map(({ type }) => type);
  expect(await types(vm)).toEqual(["dvd", "dvd", "dvd", "disk", "disk"]);
  expect(await types(await kept(Machine.restore(await vm.save())))).toEqual(await types(vm));
});

test("the default guest says so when it boots in place of a system on a disk, unless it was asked for", async () => {
  async function warningsOf(options: MachineOptions) {
    const warnings: string[] = [];
    await (await Machine.start({ ...options, disks: [`memdiff:${BASE}`], onWarning: (message) => void warnings.push(message) })).stop();
    return warnings;
  }
  expect(await warningsOf({})).toEqual([expect.stringMatching(/base.img is only attached to it: add --uefi/)]);
  expect(await warningsOf({ guest: "default" })).toEqual([]);
});
