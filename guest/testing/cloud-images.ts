// Stand-ins for Debian's cloud images, which no package mirror has. Each is a real installation with systemd, cloud-init, the cloud kernel
// and its initramfs. It knows nothing of tabvisor, and is kept in the cache.

import { createReadStream, readFileSync } from "node:fs";
import { GiB, MiB } from "../../src/base/size.ts";
import { writeExt4 } from "../../src/guests/image/ext4.ts";
import { Archive } from "../apt/archive.ts";
import { readAptConfig } from "../apt/config.ts";
import { Cache, cacheFolder } from "../cache.ts";
import { writeFat } from "../image/fat.ts";
import { wholeImage, writeGpt } from "../image/gpt.ts";
import { writeQcow2 } from "../image/qcow2.ts";
import { readTar } from "../image/tar.ts";
import { FileTree } from "../image/tree.ts";
import { mmdebstrap } from "./mmdebstrap.ts";

const PACKAGES = ["systemd-sysv", "systemd-boot-efi", "udev", "cloud-init", "linux-image-cloud-amd64", "sg3-utils"];
const RECIPE = [
  "--variant=apt",
  `--include=${PACKAGES.join()}`,
  ...["man", "info", "locale", "doc"].map((folder) => `--dpkgopt=path-exclude=/usr/share/${folder}/*`),
];
/** cloud-init's other modules need packages that this small installation lacks, such as an SSH server and locales. */
const CLOUD_CONFIG = "cloud_init_modules: [set_hostname, users_groups]\ncloud_config_modules: []\ncloud_final_modules: []\n";
const TIME = 1_700_000_000;

async function writeImage(tar: string, output: string) {
  const root = await readTar(createReadStream(tar), new FileTree(TIME));
  root.file("etc/fstab", "LABEL=root / ext4 rw 0 0\n");
  root.file("etc/hostname", "debian\n");
  root.file("etc/cloud/cloud.cfg.d/90_modules.cfg", CLOUD_CONFIG);
  const inBoot = (prefix: string) => [...root.get("boot").children].find(([name]) => name.startsWith(prefix))![1].data;
  const esp = new FileTree(TIME);
  esp.file("EFI/BOOT/BOOTX64.EFI", root.get("usr/lib/systemd/boot/efi/systemd-bootx64.efi").data);
  esp.file("loader/entries/debian.conf", "linux /vmlinuz\ninitrd /initrd.img\noptions console=ttyS0 root=LABEL=root ro\n");
  esp.file("vmlinuz", inBoot("vmlinuz-"));
  esp.file("initrd.img", inBoot("initrd.img-"));
  await writeQcow2(writeGpt(wholeImage(await writeFat(esp, 64 * MiB)), writeExt4(root, 2 * GiB, "root")), output);
}

/** The path of a qcow2 image. Do not write to it. Bookworm has systemd 252, and trixie has 257. */
export async function cloudImage(release: "bookworm" | "trixie") {
  const archive = new Archive(readAptConfig(), new Cache(cacheFolder()), console.error);
  const { cache } = archive;
  return cache.entry("cloud-image", release + readFileSync(import.meta.filename, "utf8"), async (partial) => {
    await writeImage(
      await cache.entry("cloud-root", [release, ...RECIPE].join(), (tar) => mmdebstrap(archive, release, RECIPE, tar)),
      partial,
    );
  });
}
