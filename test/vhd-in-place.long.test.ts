// A real guest on each kind of VHD and VHDX that is written in place.

import { execFileSync } from "node:child_process";
import { readFileSync, statSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { guidToBytes } from "../src/base/guid.ts";
import { MiB } from "../src/base/size.ts";
import { diskIdOf } from "../src/disk/disk.ts";
import { contentOf, scratchFolder, using } from "../src/disk/testing/files.ts";
import { parentOf, VHD_KINDS } from "../src/disk/testing/vhd-kinds.ts";
import { Machine } from "../src/index.ts";
import { output } from "./support/linux-checks.ts";
import { deviceOf, sysfsOf, until } from "./support/storage.ts";

const path = scratchFolder();
const names = Object.keys(VHD_KINDS);
const disks = names.map((name, index) => `${path(name)},lun=${index + 1}`);

async function boot(paravisor: boolean, check: (vm: Machine, name: string, lun: number, device: string) => Promise<void>) {
  const vm = await Machine.start({ disks, paravisor });
  try {
    for (const [index, name] of names.entries()) await check(vm, name, index + 1, await deviceOf(vm, index + 1));
  } finally {
    await vm.stop();
  }
}

test("a file system is made, kept, trimmed and resized, and other programs read the result", async () => {
  for (const name of names) await VHD_KINDS[name]!.make(path(name), 32 * MiB);
  const children = names.filter((name) => name.startsWith("differencing"));
  const parents = children.map((name) => readFileSync(parentOf(path(name))));
  const ids = new Map<string, string | undefined>();
  for (const name of names) ids.set(name, await using(`${path(name)},ro`, diskIdOf));

  await boot(false, async (vm, _name, lun, device) => {
    await vm.disks.resize(lun, "24M", { shrink: true });
    await until(vm, `[ $(blockdev --getsize64 ${device}) = ${24 * MiB} ]`);
    await output(vm, `mke2fs -b 4096 ${device} && mkdir -p /mnt/a && mount ${device} /mnt/a && cp /bin/busybox /mnt/a/kept`);
    await output(vm, "yes | head -c 12000000 > /mnt/a/large && umount /mnt/a");
  });
  const sizes = new Map(names.map((name) => [name, statSync(path(name)).size]));

  await boot(true, async (vm, name, lun, device) => {
    const id = ids.get(name);
    const hex = Buffer.from(guidToBytes(id ?? crypto.randomUUID())).toString("hex");
    if (id) expect(await output(vm, `cat ${sysfsOf(lun)}/wwid`)).toBe(`naa.60022480${hex.slice(0, 12)}${hex.slice(20)}`);
    await output(
      vm,
      `mkdir -p /mnt/a && mount ${device} /mnt/a && cmp /bin/busybox /mnt/a/kept && rm /mnt/a/large && sync && fstrim /mnt/a`,
    );
    await vm.disks.resize(lun, "32M");
    await until(vm, `[ $(blockdev --getsize64 ${device}) = ${32 * MiB} ]`);
    await output(vm, `echo end | dd of=${device} bs=4096 seek=8191 conv=fsync,sync; cmp /bin/busybox /mnt/a/kept && umount /mnt/a`);
  });

  for (const name of names) {
    const content = await contentOf(path(name));
    expect(content.subarray(24 * MiB).equals(Buffer.alloc(8 * MiB).fill("end\n", 8 * MiB - 4096, 8 * MiB - 4092))).toBe(true);
    await VHD_KINDS[name]!.judge(path(name), content);
    writeFileSync(path("raw"), content);
    execFileSync("e2fsck", ["-fn", path("raw")], { stdio: "ignore" });
    if (name.startsWith("dynamic")) expect(statSync(path(name)).size).toBeLessThanOrEqual(sizes.get(name)!);
  }
  expect(children.every((name, index) => readFileSync(parentOf(path(name))).equals(parents[index]!))).toBe(true);
});
