// A user's own kernel in a real guest. Debian 12's package is Linux 6.1, with modules that are not compressed and no modules.dep.
import { copyFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { afterAll, expect, onTestFinished, test } from "vitest";
import { kernelPackage } from "../guest/testing/kernels.ts";
import { Machine } from "../src/index.ts";
import { scratch } from "./support/command.ts";
import { output } from "./support/linux-checks.ts";

const { folder } = scratch(afterAll);

test("a kernel package runs commands, and its snapshot loads modules and reboots without the package", { timeout: 900_000 }, async () => {
  const kernel = join(folder, "linux-image.deb");
  copyFileSync(await kernelPackage("bookworm"), kernel);
  const vm = await Machine.start({ kernel, shares: ["mem:"], disks: ["mem:3M"], memory: "256M" });
  onTestFinished(() => vm.stop());
  expect(await output(vm, "uname -r")).toMatch(/^6\.1\..*-cloud-amd64$/);
  expect(await output(vm, "echo kept > /mnt/share/note; cp /mnt/share/note /root; sync; cat /sys/block/sdb/size")).toBe("6144");
  expect((await vm.disks.list()).map(({ lun }) => lun)).toEqual([0, 1]);
  expect(vm.config).toMatchObject({ guest: "default", kernel });
  await expect(vm.disks.add("mem:1M,lun=255")).rejects.toThrow("LUN 255 has the disk of the kernel's modules");
  const snapshot = await vm.save();
  await vm.stop();
  rmSync(kernel);

  const restored = await Machine.restore(snapshot);
  onTestFinished(() => restored.stop());
  // UDF is named by an alias, and needs another module.
  expect(await output(restored, "modprobe fs-udf; lsmod")).toMatch(/^crc_itu_t .* 1 udf/m);
  await restored.reset();
  expect(await output(restored, "modprobe loop; uname -r; cat /root/note /mnt/share/note")).toMatch(/^6\.1\..*\nkept\nkept$/);
});
