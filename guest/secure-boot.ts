// The disk that shows Secure Boot: Debian's signed shim and GRUB, which boot the default guest's signed kernel.

import { gzipSync } from "node:zlib";
import { alignUp, MiB } from "../src/base/size.ts";
import type { DemoOffsets } from "../src/guests/manifest.ts";
import { writeFat } from "./image/fat.ts";
import { flatten, wholeImage, writeGpt } from "./image/gpt.ts";
import { FileTree } from "./image/tree.ts";
import type { Inputs } from "./inputs.ts";

const GRUB_CONFIG = `set timeout=2
menuentry "Linux, signed by Debian" {
  linux /vmlinuz console=ttyS0 root=/dev/sdb rw
  initrd /initrd.img
}
`;

export async function signedLoaders(inputs: Inputs): Promise<{ shim: Buffer; grub: Buffer }> {
  return {
    shim: (await inputs.unpack("shim")).get("usr/lib/shim/shimx64.efi.signed").data,
    grub: (await inputs.unpack("grub")).get("usr/lib/grub/x86_64-efi-signed/grubx64.efi.signed").data,
  };
}

/** The guest already has the kernel and the initrd as files, so their bytes are left as zeros, for the reader to fill in. */
export async function secureBootDisk(inputs: Inputs, kernel: Buffer, initrd: Buffer): Promise<{ packed: Buffer; offsets: DemoOffsets }> {
  const { shim, grub } = await signedLoaders(inputs);
  const tree = new FileTree((await inputs.kernel()).image.mtime);
  const files = {
    "EFI/BOOT/BOOTX64.EFI": shim,
    "EFI/BOOT/grubx64.efi": grub,
    "EFI/debian/grub.cfg": GRUB_CONFIG,
    vmlinuz: kernel,
    "initrd.img": initrd,
  };
  for (const [path, content] of Object.entries(files)) tree.file(path, content);
  for (const role of ["shim", "grub"] as const) await inputs.installCopyright(tree, role);
  const size = alignUp(shim.length + grub.length + kernel.length + initrd.length, MiB) + 2 * MiB;
  const disk = flatten(writeGpt(wholeImage(await writeFat(tree, size))));
  const takeOut = (bytes: Buffer): number => {
    const offset = disk.indexOf(bytes);
    disk.fill(0, offset, offset + bytes.length);
    return offset;
  };
  const offsets = { kernel: takeOut(kernel), initrd: takeOut(initrd), loader: disk.indexOf(shim) + (shim.length >> 1) };
  return { packed: gzipSync(disk, { level: 9 }), offsets };
}
