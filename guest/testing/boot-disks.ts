// Disks that boot through UEFI, made from Debian's packages for the tests and the benchmark, and kept in the cache.

import { readFileSync } from "node:fs";
import { mkdir, readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { MiB } from "../../src/base/size.ts";
import { Archive } from "../apt/archive.ts";
import { readAptConfig } from "../apt/config.ts";
import { unpackDeb } from "../apt/deb.ts";
import { Cache, cacheFolder } from "../cache.ts";
import { compilePrograms } from "../compile.ts";
import { defaultRoot } from "../default-root.ts";
import { writeExt4 } from "../../src/guests/image/ext4.ts";
import { writeFat } from "../image/fat.ts";
import { flatten, wholeImage, writeGpt } from "../image/gpt.ts";
import { FileTree, FileType } from "../image/tree.ts";
import { buildInitramfs } from "../initramfs.ts";
import { Inputs, resolvePackages } from "../inputs.ts";
import { signedLoaders } from "../secure-boot.ts";
import { hashSources } from "../sources.ts";

export const CMDLINE = "console=ttyS0 root=/dev/sda2 rw";
const TOOLS = [
  ["efibootmgr", "libefivar1t64", "libefiboot1t64", "libpopt0"],
  ["efitools", "libssl3t64", "libzstd1", "zlib1g"],
  // efitools finds efivarfs with `mount -l`, which BusyBox's mount lacks.
  ["mount", "libmount1", "libblkid1"],
  ["e2fsprogs", "libext2fs2t64", "libcom-err2"],
].flat();

/** As a cloud image has it: a graphical terminal that cannot start, and the serial port beside it. */
const CLOUD_CONFIG = `
insmod all_video
insmod gfxterm
set gfxmode=auto
serial --speed=115200
terminal_output gfxterm serial
set timeout=30
menuentry "First entry" { echo "The wrong entry"; halt }
menuentry "Second entry" { linux /boot/vmlinuz ${CMDLINE}; initrd /boot/initrd.img }
`;

function treeOf(files: Record<string, Buffer | string>) {
  const tree = new FileTree(1_700_000_000);
  for (const [path, content] of Object.entries(files)) tree.file(path, content);
  return tree;
}

async function writeDisks(inputs: Inputs, folder: string) {
  const find = await inputs.archive.readIndex();
  const unpack = async (name: string) => unpackDeb(await readFile(await inputs.archive.fetch(find(name))));
  const [kernel, programs, { shim, grub }] = [await inputs.kernel(), await compilePrograms(inputs), await signedLoaders(inputs)];
  const linux = { vmlinuz: kernel.image.data, "initrd.img": await buildInitramfs(kernel, programs.boot) };
  const helpers = await unpack("shim-helpers-amd64-signed");
  const helper = (name: string) => helpers.get(`usr/lib/shim/${name}.signed`).data;

  const root = await defaultRoot(inputs, programs);
  for (const name of TOOLS) {
    for (const [path, inode] of (await unpack(name)).walk())
      if (inode.type !== FileType.directory && !path.startsWith("usr/share/")) root.link(path, inode);
  }
  for (const [name, content] of Object.entries({ ...linux, "grub/grub.cfg": CLOUD_CONFIG })) root.file(`boot/${name}`, content);
  root.file("etc/passwd", "root::0:0:root:/root:/bin/ash\n");
  root.file("etc/inittab", "::sysinit:/etc/init.d/start\nttyS0::respawn:/sbin/getty -L 115200 ttyS0\n::shutdown:/etc/init.d/stop\n");
  const rootImage = writeExt4(root, 128 * MiB, "root");

  const direct = (cmdline: string) => ({
    "EFI/BOOT/BOOTX64.EFI": shim,
    "EFI/BOOT/grubx64.efi": grub,
    "EFI/debian/grub.cfg": `search --label root --set root\nlinux /boot/vmlinuz ${cmdline}\ninitrd /boot/initrd.img\nboot\n`,
  });
  const disks: Record<string, Record<string, Buffer | string>> = {
    // shim finds the fallback loader beside itself, and that makes a boot entry of the CSV file.
    cloud: {
      "EFI/BOOT/BOOTX64.EFI": shim,
      "EFI/BOOT/fbx64.efi": helper("fbx64.efi"),
      "EFI/debian/BOOTX64.CSV": Buffer.from("shimx64.efi,debian,,This is the boot entry for debian\n", "utf16le"),
      "EFI/debian/shimx64.efi": shim,
      "EFI/debian/mmx64.efi": helper("mmx64.efi"),
      "EFI/debian/grubx64.efi": grub,
      "EFI/debian/grub.cfg": "search --label root --set root\nset prefix=($root)/boot/grub\nconfigfile $prefix/grub.cfg\n",
    },
    "systemd-boot": {
      "EFI/BOOT/BOOTX64.EFI": (await unpack("systemd-boot-efi")).get("usr/lib/systemd/boot/efi/systemd-bootx64.efi").data,
      "loader/loader.conf": "timeout 1\n",
      // The count of tries makes the loader rename the file.
      "loader/entries/linux+3.conf": `title Linux from an entry\nlinux /vmlinuz\ninitrd /initrd.img\noptions ${CMDLINE}\n`,
      ...linux,
    },
    direct: direct(CMDLINE),
    nvme: direct(`${CMDLINE} root=/dev/nvme0n1p2`),
  };
  await mkdir(folder);
  for (const [name, files] of Object.entries(disks)) {
    await writeFile(join(folder, `${name}.img`), flatten(writeGpt(wholeImage(await writeFat(treeOf(files), 24 * MiB)), rootImage)));
  }
}

/** A folder with cloud.img, systemd-boot.img, direct.img and nvme.img. Do not write to them. */
export async function bootDisks() {
  const archive = new Archive(readAptConfig(), new Cache(cacheFolder()), console.error);
  const inputs = new Inputs(archive, await resolvePackages(archive, false));
  const key = JSON.stringify([readFileSync(import.meta.filename, "utf8"), hashSources("."), inputs.packages]);
  return archive.cache.entry("boot-disks", key, (partial) => writeDisks(inputs, partial));
}
