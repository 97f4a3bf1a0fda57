// Files of Debian's packages for the tests of the screen, and an ISO with Debian's own installer.

import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { mkdir, rm, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { Archive } from "../apt/archive.ts";
import { readAptConfig } from "../apt/config.ts";
import { Cache, cacheFolder } from "../cache.ts";
import { Inputs, resolvePackages } from "../inputs.ts";
import { signedLoaders } from "../secure-boot.ts";

export const archive = new Archive(readAptConfig(), new Cache(cacheFolder()), console.error);
let index: ReturnType<Archive["readIndex"]> | undefined;

export async function findPackage(name: string) {
  return (await (index ??= archive.readIndex()))(name);
}

export async function fileOfPackage(name: string, path: string) {
  const deb = await archive.fetch(await findPackage(name));
  return execFileSync("sh", ["-c", 'dpkg-deb --fsys-tarfile "$0" | tar -xO "./$1"', deb, path], { maxBuffer: 2 ** 28 });
}

const MAKE_ISO = `
dpkg-deb --fsys-tarfile "$1" | tar -x --strip-components=8 -C tree "./usr/lib/debian-installer/images/13/amd64/$2/debian-installer"
cd tree
files=debian-installer/amd64
cp $files/boot-screens/splash.png .
rm -r $files/boot-screens $files/grub/x86_64-efi
cp $files/grub/grub.cfg EFI/debian
if [ -e preseed.cfg ]; then sed -i -e '1i set timeout=1' -e 's|initrd.gz|& newc:preseed.cfg:/preseed.cfg|' EFI/debian/grub.cfg; fi
mkfs.fat -C efi.img 5000
mmd -i efi.img ::EFI ::EFI/BOOT
mcopy -i efi.img ../BOOTX64.EFI ../grubx64.efi ::EFI/BOOT
xorriso -as mkisofs -quiet -r -e efi.img -no-emul-boot -o ../installer.iso .`;

/** The signed shim and GRUB boot the network installer from Debian's own menu. With `preseed`, it starts by itself and asks nothing. */
export async function installerIso(flavour: "text" | "gtk", preseed?: string) {
  const installer = await findPackage("debian-installer-13-netboot-amd64");
  const inputs = new Inputs(archive, await resolvePackages(archive, false));
  const key = JSON.stringify([readFileSync(import.meta.filename, "utf8"), installer.sha256, inputs.packages.grub, preseed]);
  const folder = await archive.cache.entry(`installer-${flavour}`, key, async (partial) => {
    const { shim, grub } = await signedLoaders(inputs);
    const files = { "BOOTX64.EFI": shim, "grubx64.efi": grub, ...(preseed && { "tree/preseed.cfg": preseed }) };
    await mkdir(join(partial, "tree/EFI/debian"), { recursive: true });
    for (const [name, content] of Object.entries(files)) await writeFile(join(partial, name), content);
    const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin` };
    execFileSync("sh", ["-ec", MAKE_ISO, "sh", await archive.fetch(installer), flavour], { cwd: partial, env, stdio: "pipe" });
    await rm(join(partial, "tree"), { recursive: true });
  });
  return join(folder, "installer.iso");
}
