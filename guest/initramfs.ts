import { writeCpio } from "./image/cpio.ts";
import { FileTree, FileType } from "./image/tree.ts";
import type { Kernel } from "./kernel.ts";

/** The drivers of the root disk and of Hyper-V's sockets, each with a path that exists only on a machine that needs them. */
const DRIVERS = [
  // The disk driver comes first, so that each disk is attached, and so named, in the order of the scan.
  { modules: ["sd_mod"], needed: "/" },
  { modules: ["hv_vmbus", "hv_storvsc", "hv_sock"], needed: "/sys/bus/acpi/devices/VMBUS:00" },
  { modules: ["virtio_pci", "virtio_scsi"], needed: "/sys/bus/pci/devices/0000:00:00.0" },
];

/** A tree with the console, which the kernel opens for /init, and the usual mount points. */
export function emptyInitramfs(mtime: number): FileTree {
  const tree = new FileTree(mtime);
  tree.add("dev/console", { type: FileType.character, permissions: 0o600, major: 5, minor: 1 });
  for (const path of ["proc", "sys", "root"]) tree.directory(path);
  return tree;
}

/** The initramfs of both guests. It is not compressed, since unpacking it would take longer than loading it. */
export function buildInitramfs(kernel: Kernel, boot: Buffer): Buffer {
  const tree = emptyInitramfs(kernel.image.mtime);
  tree.file("init", boot, 0o755);
  const shared = new Set(kernel.withDependencies(DRIVERS[0]!.modules));
  let list = "";
  for (const [index, { modules, needed }] of DRIVERS.entries()) {
    for (const module of kernel.withDependencies(modules)) {
      if (index > 0 && shared.has(module)) continue;
      tree.link(`modules/${module.name}`, module.inode);
      list += `${module.name} ${needed}\n`;
    }
  }
  tree.file("modules/list", list);
  return writeCpio(tree);
}
