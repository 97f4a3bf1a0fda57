import {
  DISK_DRIVERS,
  NVME_DRIVERS,
  prepareInitramfs,
  SOCKET_DRIVERS,
  VMBUS_DRIVERS,
  writeInitramfs,
} from "../src/guests/kernels/initramfs.ts";
import { FileTree } from "./image/tree.ts";
import type { Kernel } from "./kernel.ts";

/** With these, the guests boot on QEMU too. */
const VIRTIO_DRIVERS = { modules: ["virtio_pci", "virtio_scsi"], needed: "/sys/bus/pci/devices/0000:00:00.0" };

export function emptyInitramfs(mtime: number): FileTree {
  const tree = new FileTree(mtime);
  prepareInitramfs(tree);
  return tree;
}

/** The initramfs of both guests. */
export async function buildInitramfs({ modules, image }: Kernel, init: Buffer): Promise<Buffer> {
  const drivers = [DISK_DRIVERS, VMBUS_DRIVERS, SOCKET_DRIVERS, NVME_DRIVERS, VIRTIO_DRIVERS];
  return Buffer.from(await writeInitramfs({ init, modules, drivers, mtime: image.mtime }));
}
