import type { Programs } from "./compile.ts";
import { FileTree } from "./image/tree.ts";
import type { Inputs } from "./inputs.ts";
import { overlay } from "./sources.ts";

/** A first visit to the page downloads these, so the guest has only a small part of the kernel's modules. */
const MODULES = {
  hyperV: ["hv_vmbus", "hv_storvsc", "hv_utils", "hv_balloon", "hv_netvsc", "hv_sock"],
  virtio: ["virtio_mmio", "virtio_pci", "virtio_scsi", "virtio_blk"],
  storage: ["sd_mod", "sr_mod", "sg", "loop"],
  fileSystems: ["fuse", "virtiofs", "isofs", "udf", "vfat", "exfat", "overlay", "efivarfs"],
  characterSets: ["nls_ascii", "nls_cp437", "nls_utf8"],
  platform: ["button", "evdev", "msr", "cpuid"],
};

export const DEFAULT_PACKAGES = ["busybox", "libc", "daemons"] as const;

/** The files of the default guest: BusyBox, the C library, the KVP daemon and the kernel's modules. */
export async function defaultRoot(inputs: Inputs, programs: Programs): Promise<FileTree> {
  const kernel = await inputs.kernel();
  const root = new FileTree(kernel.image.mtime);
  for (const path of ["dev", "proc", "sys", "run", "mnt", "home", "var/log", "var/lib", "usr/local/bin"]) root.directory(path);
  for (const path of ["tmp", "var/tmp"]) root.directory(path, { permissions: 0o1777 });
  root.directory("root", { permissions: 0o700 });
  root.symlink("var/run", "/run");
  root.symlink("etc/mtab", "/proc/mounts");

  for (const path of programs.applets) if (path !== "linuxrc") root.symlink(path, "/bin/busybox");
  root.link("bin/busybox", (await inputs.unpack("busybox")).get("bin/busybox"));
  root.link("usr/sbin/hv_kvp_daemon", (await inputs.unpack("daemons")).get("usr/sbin/hv_kvp_daemon"));
  await inputs.installLibc(root);
  for (const role of DEFAULT_PACKAGES) await inputs.installCopyright(root, role);
  kernel.installModules(root, Object.values(MODULES).flat());
  overlay(root, "default");
  return root;
}
