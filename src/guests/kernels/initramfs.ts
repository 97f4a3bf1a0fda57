// The initramfs that boots a built guest's root. Its /init is guest/programs/boot.c, which loads the modules that a list names.
import { writeCpio } from "../image/cpio.ts";
import { FileType, Tree } from "../image/tree.ts";
import type { KernelModules } from "./modules.ts";

/** Modules, and a path that exists only on a machine that needs them. */
export interface DriverGroup {
  modules: readonly string[];
  needed: string;
}

/** The disk driver comes before the controllers', so that each disk is attached, and so named, in the order of the scan. */
export const DISK_DRIVERS: DriverGroup = { modules: ["sd_mod"], needed: "/" };
export const VMBUS_DRIVERS: DriverGroup = { modules: ["hv_vmbus", "hv_storvsc"], needed: "/sys/bus/acpi/devices/VMBUS:00" };
export const SOCKET_DRIVERS: DriverGroup = { ...VMBUS_DRIVERS, modules: ["hv_sock"] };
/** /init makes this folder once it finds a virtual PCI bus, or if the root is on NVMe. */
export const NVME_DRIVERS: DriverGroup = { modules: ["pci_hyperv", "nvme"], needed: "/modules/pci" };

/** Adds the console, which the kernel opens for /init, and the usual mount points. */
export function prepareInitramfs<Data extends Uint8Array>(tree: Tree<Data>): void {
  tree.add("dev/console", { type: FileType.character, permissions: 0o600, major: 5, minor: 1 });
  for (const path of ["proc", "sys", "root"]) tree.directory(path);
}

export interface InitramfsParts {
  init: Uint8Array;
  modules: KernelModules;
  /** A driver that has no file is left out. */
  drivers: readonly DriverGroup[];
  /** Has /init mount the disk of the kernel's modules. */
  hasModulesDisk?: boolean;
  mtime?: number;
}

/** Neither the archive nor its modules are compressed, since unpacking them in the guest would take longer than loading them. */
export async function writeInitramfs({ init, modules, drivers, hasModulesDisk, mtime }: InitramfsParts): Promise<Uint8Array<ArrayBuffer>> {
  const tree = new Tree(mtime);
  prepareInitramfs(tree);
  tree.file("init", init, 0o755);
  if (hasModulesDisk) tree.file("modules/on-disk", "");
  let list = "";
  for (const { modules: names, needed } of drivers) {
    for (const { name, path } of (await modules.withDependencies(names)).modules) {
      if (tree.find(`modules/${name}`)) continue;
      tree.file(`modules/${name}`, await modules.content(path));
      list += `${name} ${needed}\n`;
    }
  }
  tree.file("modules/list", list);
  return writeCpio(tree);
}
