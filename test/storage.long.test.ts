import { execFileSync } from "node:child_process";
import { closeSync, openSync, readSync, truncateSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { noise } from "../src/disk/testing/fakes.ts";
import { qemuImg } from "../src/disk/testing/files.ts";
import { RangeServer } from "../src/disk/testing/range-server.ts";
import { Machine } from "../src/index.ts";
import { GUEST, scratch, tabvisor } from "./support/command.ts";
import { output } from "./support/linux-checks.ts";
import { deviceOf, removeDisk, until } from "./support/storage.ts";

const { folder, file } = scratch(afterAll);
const MiB = 2 ** 20;

describe("in the Debian guest", () => {
  let vm;
  beforeAll(async () => void (vm = await Machine.start({ guest: "debian" })));
  afterAll(() => vm.stop());

  async function withDisk(disk, use) {
    const lun = await vm.disks.add(disk);
    try {
      await use(await deviceOf(vm, lun), lun);
    } finally {
      await removeDisk(vm, lun);
    }
  }

  const raw = (name) => file(name, noise(32 * MiB));
  const converted = (format) => (qemuImg("convert", "-O", format, raw("source"), join(folder, format)), join(folder, format));

  test.each([
    ["memory with 4096-byte sectors", () => "mem:32M,sector=4096"],
    ["a raw file", () => raw("plain")],
    ["a layer on a qcow2", () => `diff:${join(folder, "layer")}:${converted("qcow2")}`],
    ["a small write-back cache", () => `cache:${join(folder, "cache")}:${raw("cached")},cache-size=1M,write-back`],
  ])("fio verifies what it writes to %s, and fstrim leaves ext4 whole", (_, disk) =>
    withDisk(disk(), async (device) => {
      const job = "--size=4M --direct=1 --ioengine=libaio --iodepth=32 --rw=randwrite --bsrange=4k-256k --fsync=50";
      expect(await output(vm, `fio --name=check --filename=${device} ${job} --verify=crc32c --verify_state_save=0`)).toContain("err= 0");
      const script = `set -e; mkfs.ext4 -qF ${device}; mount ${device} /mnt; cp /bin/bash /mnt/a; cp /bin/bash /mnt/b; sync; rm /mnt/a; sync
        fstrim -v /mnt; umount /mnt; e2fsck -fn ${device}; mount ${device} /mnt; cmp /bin/bash /mnt/b; umount /mnt`;
      expect(await output(vm, script)).toMatch(/MiB .* trimmed/);
    }),
  );

  test("sg3-utils understands a disk", () =>
    withDisk("mem:3T", async (device) => {
      const answers = {
        sg_inq: /Product identification: Virtual Disk/,
        "sg_vpd --all": /NAA[^]*Maximum unmap LBA count[^]*Non-rotating[^]*LBPU\W+1/,
        "sg_readcap --long": /Number of logical blocks=6442450944/,
        sg_luns: /imples 2 lun|implies 2 lun/,
        "sg_modes --all": /Caching[^]*Control/,
        "sg_modes --six --all": /Caching/,
        sg_opcodes: /Write same\(16\)/,
        "sg_opcodes --opcode=0x42": /supported/,
        sg_requests: /^$|No Sense/,
        // It prints no list of only one page.
        sg_logs: /Virtual Disk/,
        sg_turs: /^$/,
        sg_sync: /^$/,
        "sg_senddiag --test": /GOOD/,
        "sg_write_same --16 --lba=8 --num=16 --ff": /^$/,
        "sg_verify --lba=8 --count=16": /^$/,
        "sg_unmap --force --lba=8 --num=8": /^$/,
        "sg_get_lba_status --maxlen=56": /blocks: +16 +deallocated\n.*blocks: +8 +mapped/,
      };
      for (const [command, answer] of Object.entries(answers))
        expect.soft(await output(vm, `${command} ${device}`), command).toMatch(answer);
      const { stderr } = await vm.exec(`sg_raw -r 512 ${device} 88 0 0 0 0 2 0 0 0 0 0 0 0 1 0 0`);
      expect(stderr).toContain("Logical block address out of range");
    }));

  test("a reset of the controller brings back a dropped completion", () =>
    withDisk("mem:8M", async (device, lun) => {
      await output(vm, `udevadm settle; ln -sf /dev/$(ls /sys/block/${device.slice(5)}/device/scsi_generic) /tmp/generic`);
      await vm.disks.setFaults(lun, { dropCompletions: 1 });
      const read = output(vm, `dd if=${device} bs=512 count=1 iflag=direct | wc -c`);
      await expect.poll(() => vm.inspect(`storage/luns/${lun}/faults/dropped`), { timeout: 60_000 }).toBe(1);
      await output(vm, "sg_reset --host /tmp/generic");
      expect(await read).toBe("512");
      await output(vm, "touch /root/after && sync");
    }));

  test("a disc is mounted, locked, and ejected", async () => {
    const disc = file("disc", Buffer.alloc(8 * MiB));
    execFileSync("mke2fs", ["-qF", "-t", "ext2", "-b", "2048", "-L", "DISC", disc]);
    await withDisk(`${disc},dvd`, async (device) => {
      await until(vm, "[ -e /dev/disk/by-label/DISC ]");
      expect(await output(vm, `sg_get_config --current ${device}`)).toMatch(/Current profile: CD-ROM/);
      expect(await output(vm, `mount -r ${device} /mnt && ls /mnt && umount /mnt`)).toBe("lost+found");
      expect((await vm.exec(`sg_prevent ${device} && sg_start --eject ${device}`)).code).not.toBe(0);
      await output(vm, `sg_prevent --allow ${device} && sg_start --eject ${device}`);
      expect((await vm.exec(`sg_turs ${device}`)).code).toBe(2);
    });
  });
});

test("booting from a 20 GiB image over HTTP fetches only what is read", async ({ onTestFinished }) => {
  const image = join(folder, "large.raw");
  await tabvisor(["disk", "convert", join(GUEST, "root.qcow2"), image]);
  truncateSync(image, 20 * 2 ** 30);
  const descriptor = openSync(image, "r");
  const subarray = (start, end) => {
    const bytes = Buffer.alloc(end - start);
    readSync(descriptor, bytes, 0, bytes.length, start);
    return bytes;
  };
  const server = await RangeServer.start({ root: { length: 20 * 2 ** 30, subarray } });
  onTestFinished(() => (server.close(), closeSync(descriptor)));
  const vm = await Machine.start({
    kernel: join(GUEST, "vmlinuz"),
    initrd: join(GUEST, "initrd.cpio"),
    cmdline: "console=ttyS0 root=/dev/sda rw",
    disks: [`memdiff:${server.url("root")}`],
  });
  onTestFinished(() => vm.stop());
  await vm.console.waitFor(/tabvisor:~#/, { signal: AbortSignal.timeout(900_000) });
  expect(server.bytesSent).toBeLessThan(2 * (await vm.inspect("storage/luns/0/bytesRead")) + 4 * MiB);
});
