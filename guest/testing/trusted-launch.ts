// A Debian installation that boots as Azure's Trusted Launch images do, through shim and GRUB, and has the programs that use a TPM.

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
import { Inputs, resolvePackages } from "../inputs.ts";
import { signedLoaders } from "../secure-boot.ts";
import { mmdebstrap } from "./mmdebstrap.ts";

const SYSTEM = ["systemd-sysv", "udev", "linux-image-cloud-amd64"];
const TPM_USERS = ["systemd-cryptsetup", "cryptsetup-bin", "dmsetup", "tpm2-tools", "libtss2-rc0t64", "openssl"];
const RECIPE = ["--variant=apt", `--include=${[...SYSTEM, ...TPM_USERS].join()}`, "--dpkgopt=path-exclude=/usr/share/locale/*"];
const GRUB_CONFIG = "search --label root --set root\nlinux /vmlinuz console=ttyS0 root=LABEL=root ro\ninitrd /initrd.img\nboot\n";
const TIME = 1_700_000_000;

async function writeImage(archive: Archive, output: string) {
  const tar = await archive.cache.entry("trusted-launch-root", RECIPE.join(), (path) => mmdebstrap(archive, "trixie", RECIPE, path));
  const root = await readTar(createReadStream(tar), new FileTree(TIME));
  root.file("etc/fstab", "LABEL=root / ext4 rw 0 0\n");
  const { shim, grub } = await signedLoaders(new Inputs(archive, await resolvePackages(archive, false)));
  const esp = new FileTree(TIME);
  esp.file("EFI/BOOT/BOOTX64.EFI", shim);
  esp.file("EFI/BOOT/grubx64.efi", grub);
  esp.file("EFI/debian/grub.cfg", GRUB_CONFIG);
  await writeQcow2(writeGpt(wholeImage(await writeFat(esp, 24 * MiB)), writeExt4(root, 2 * GiB, "root")), output);
}

/** The path of a qcow2 image in the cache. Do not write to it. */
export function trustedLaunchImage() {
  const archive = new Archive(readAptConfig(), new Cache(cacheFolder()), console.error);
  return archive.cache.entry("trusted-launch", readFileSync(import.meta.filename, "utf8"), (partial) => writeImage(archive, partial));
}
