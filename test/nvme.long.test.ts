// NVMe with Debian's own tools, under hot plugging, and beneath UEFI. storage-kill.long.test.ts has its kills.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { Machine } from "tabvisor";
import { bootDisks } from "../guest/testing/boot-disks.ts";
import { GUEST, scratch } from "./support/command.ts";
import { endLoad, progress, startLoad } from "./support/disk-load.ts";
import { output } from "./support/linux-checks.ts";
import { namespaceOf } from "./support/nvme.ts";
import { until } from "./support/storage.ts";

const HOT_PLUGS = Number(process.env.TABVISOR_HOT_PLUGS ?? 100);
const MiB = 2 ** 20;
const COMPLAINTS = "dmesg | grep -iE 'warning:|call trace|bug:|i/o error|timeout|hv_pci.*(fail|invalid)' || true";
const { file } = scratch(afterAll);

describe.for([1, 2])("Debian with %i processors", (cpus) => {
  const image = file(`fio-${cpus}.raw`, Buffer.alloc(64 * MiB));
  const json = async (command: string) => JSON.parse(await output(vm, `nvme ${command} -o json`));
  let vm: Machine;
  let disk: string;

  beforeAll(async () => {
    vm = await Machine.start({ guest: "debian", cpus, nvmeRoot: cpus === 2, disks: [`${image},nvme=1`, "mem:32M,nvme=1,sector=4096"] });
    // Even the first command has its disks.
    expect(await output(vm, "ls /sys/bus/pci/devices/0002:00:00.0/nvme/*/nvme*n*/nsid | wc -l")).toBe("2");
    disk = await namespaceOf(vm, 1);
  }, 3_600_000);
  afterAll(() => vm.stop());

  test("lspci shows the controller, its BARs and MSI-X", async () => {
    const text = await output(vm, "lspci -vv -nn -s 0002:00:00.0");
    for (const part of [
      "Non-Volatile memory controller [0108]",
      "64-bit, non-prefetchable",
      "32-bit, non-prefetchable",
      "MSI-X: Enable+ Count=16",
      "driver in use: nvme",
    ]) {
      expect(text).toContain(part);
    }
  });

  test("nvme-cli identifies, reads the logs, writes, zeroes and deallocates", async () => {
    expect(
      (await json("list")).Devices.filter(({ SerialNumber }) => SerialNumber === "TABVISOR1")
        .map(({ SectorSize }) => SectorSize)
        .sort(),
    ).toEqual([4096, 512]);
    expect(await json(`id-ctrl ${disk}`)).toMatchObject({ vid: 0x1414, mdts: 8, vwc: 7 });
    expect(await json(`id-ns ${disk}`)).toMatchObject({ nsze: 131_072 });
    await output(
      vm,
      ["list-ns", "ns-descs", "error-log", "fw-log", "effects-log --csi 0", "get-feature -f 7"]
        .map((command) => `nvme ${command} ${disk}`)
        .join(" && "),
    );
    await output(
      vm,
      `yes | head -c 2048 > /tmp/data && nvme write ${disk} -s 0 -c 3 -z 2048 -d /tmp/data --force-unit-access && nvme write-zeroes ${disk} -s 1 -c 0 && nvme flush ${disk}`,
    );
    expect(readFileSync(image).subarray(0, 2048)).toEqual(Buffer.alloc(2048, "y\n").fill(0, 512, 1024));
    const other = await namespaceOf(vm, 2);
    await output(vm, `yes | head -c 8192 | dd of=${other} bs=8k iflag=fullblock oflag=direct && nvme dsm ${other} --ad -s 1 -b 1`);
    expect(await output(vm, `dd if=${other} bs=8k count=1 iflag=direct | tr -d '\\0' | wc -c`)).toBe("4096");
    expect(await json(`smart-log ${disk}`)).toMatchObject({ critical_warning: 0, media_errors: 0, host_write_commands: 2 });
  });

  test("fio verifies what it has written, while the controller is reset", async () => {
    const jobs =
      "--name=verify --direct=1 --ioengine=libaio --iodepth=32 --rw=randwrite --bsrange=4k-1M --numjobs=2 --size=32M --offset_increment=32M --loops=4";
    const fio = output(vm, `fio --filename=${disk} ${jobs} --verify=crc32c --verify_fatal=1 --verify_state_save=0 --fsync=64`);
    await progress(vm, 100);
    await output(vm, `nvme reset ${disk.replace(/n\d+$/, "")}`);
    expect((await fio).match(/err= 0/g)).toHaveLength(2);
    expect(await output(vm, COMPLAINTS)).toBe("");
  });

  test("the driver aborts a command that gets no answer, and sends it again", async () => {
    await output(vm, `echo 1000 > /sys/block/${disk.slice(5)}/queue/io_timeout`);
    await vm.disks.setFaults(1, { dropCompletions: 1 });
    await output(vm, `dd if=${disk} of=/dev/null count=1 iflag=direct`);
    expect(await output(vm, "dmesg")).toContain("Abort status: 0x0");
  });

  test("a function-level reset leaves the disk working", async () => {
    await output(vm, "echo 1 > /sys/bus/pci/devices/0002:00:00.0/reset");
    await output(vm, `dd if=${disk} of=/dev/null count=1 iflag=direct`);
  });
});

test.for([1, 2])(`with %i processors, ${HOT_PLUGS} hot adds and ejects under load lose no flushed write`, async (cpus) => {
  const BLOCK = 4096;
  const warnings: string[] = [];
  await using vm = await Machine.start({ cpus, disks: ["mem:8M,nvme"], onWarning: (message) => warnings.push(message) });
  await startLoad(vm, "nvme0n1");
  for (let round = 0; round < HOT_PLUGS; round++) {
    const image = file("plugged.raw", Buffer.alloc(8 * MiB));
    // Every fourth disk is a namespace of the busy controller. Each of the others has a controller to itself, which is ejected.
    const lun = await vm.disks.add(`${image},nvme=${round % 4 === 3 ? 0 : 1}`);
    const disk = await namespaceOf(vm, lun);
    // The writer keeps the device open, so that it meets an error, and makes no file, once that has gone.
    const write = `yes ${round}.$n | head -c ${BLOCK} | dd bs=${BLOCK} iflag=fullblock conv=fsync 2> /dev/null >&3`;
    const writer = vm.spawn(`exec 3> ${disk}; n=0; while ${write}; do echo $n; n=$((n + 1)); done`);
    let said = "";
    const heard = writer.stdout.pipeThrough(new TextDecoderStream()).pipeTo(new WritableStream({ write: (text) => void (said += text) }));
    await expect.poll(() => said.split("\n").length, { timeout: 60_000, interval: 5 }).toBeGreaterThan(2 + (round % 3));
    await vm.disks.remove(lun);
    await heard;
    const content = readFileSync(image);
    for (const n of said.trim().split("\n").map(Number))
      expect(content.subarray(n * BLOCK, (n + 1) * BLOCK)).toEqual(Buffer.alloc(BLOCK, `${round}.${n}\n`));
    await until(vm, `[ ! -e /sys/block/${disk.slice(5)} ]`);
    await progress(vm);
  }
  expect((await endLoad(vm)).split("\n").filter((line) => line && !/nvme(?!0n1\b)\dn\d/.test(line))).toEqual([]);
  expect([warnings, await output(vm, "dmesg | grep -iE 'warning:|call trace|bug:' || true")]).toEqual([[], ""]);
});

test("UEFI boots shim, GRUB and Linux from an NVMe disk", async () => {
  await using vm = await Machine.start({
    secureBoot: true,
    disks: [`memdiff:${join(await bootDisks(), "nvme.img")},nvme`],
  });
  await vm.console.waitFor("login:");
  await vm.console.write("root\n");
  await vm.console.waitFor("# ");
  await vm.console.write("head -1 /proc/mounts; mount -t efivarfs none /sys/firmware/efi/efivars; efibootmgr\n");
  await vm.console.waitFor(/EFI NVMe Device, LUN 0.*NVMe\(0x1,/);
});

test("a guest's own kernel and initramfs boot a root that is given as an NVMe disk", async () => {
  const files = { kernel: join(GUEST, "vmlinuz"), initrd: join(GUEST, "initrd.cpio") };
  await using vm = await Machine.start({
    ...files,
    disks: [`memdiff:${join(GUEST, "root.qcow2")},nvme`],
    cmdline: "console=ttyS0 root=/dev/nvme0n1",
  });
  await vm.console.waitFor(/EXT4-fs \(nvme0n1\): mounted/);
});
