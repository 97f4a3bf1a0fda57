import type { Programs } from "./compile.ts";
import { FileTree } from "./image/tree.ts";
import type { Inputs } from "./inputs.ts";
import { overlay } from "./sources.ts";

/** A first visit to the page downloads these, so the guest has only a small part of the kernel's modules. */
const MODULES = {
  hyperV: ["hv_vmbus", "hv_storvsc", "hv_utils", "hv_balloon", "hv_netvsc", "hv_sock", "pci_hyperv"],
  virtio: ["virtio_mmio", "virtio_pci", "virtio_scsi", "virtio_blk"],
  storage: ["sd_mod", "sr_mod", "sg", "loop"],
  screen: ["hyperv_fb", "hyperv_keyboard", "hid_hyperv"],
  network: ["8021q"],
  fileSystems: ["fuse", "virtiofs", "isofs", "udf", "vfat", "exfat", "overlay", "efivarfs"],
  characterSets: ["nls_ascii", "nls_cp437", "nls_utf8"],
  platform: ["button", "evdev", "msr", "cpuid"],
};

const LIBRARIES = { libtinfo: "libtinfo.so.6", libcap: "libcap.so.2", libselinux: "libselinux.so.1", libpcre: "libpcre2-8.so.0" } as const;

export const DEFAULT_PACKAGES = [
  ...(["busybox", "shell", "bash", "coreutils", "daemons", "libc", "locale", "terminfo"] as const),
  ...(Object.keys(LIBRARIES) as (keyof typeof LIBRARIES)[]),
];

/**
 * Debian's BusyBox is built to show each character above U+02FF as "?", and to edit lines of at most 1,024 bytes. So the prompt is
 * bash's, and `ls` is GNU's. The static BusyBox's shell would run its own `ls` whatever PATH says, so /bin/sh is the dynamic BusyBox.
 */
async function installUnicodeTools(root: FileTree, inputs: Inputs): Promise<void> {
  await inputs.install(root, "bash", "usr/bin/bash", "bin/bash");
  await inputs.install(root, "coreutils", "usr/bin/ls", "bin/ls");
  await inputs.install(root, "shell", "usr/bin/busybox", "bin/ash");
  root.symlink("bin/sh", "ash");
  await inputs.install(root, "locale", "usr/lib/locale/C.utf8");
  for (const terminal of ["x/xterm-256color", "l/linux"]) await inputs.install(root, "terminfo", `usr/share/terminfo/${terminal}`);
  for (const [role, name] of Object.entries(LIBRARIES)) await inputs.installLibrary(root, role as keyof typeof LIBRARIES, name);
}

/** The files of the default guest: BusyBox, bash, the C library, Hyper-V's daemons and the kernel's modules. */
export async function defaultRoot(inputs: Inputs, programs: Programs): Promise<FileTree> {
  const kernel = await inputs.kernel();
  const root = new FileTree(kernel.image.mtime);
  for (const path of ["dev", "proc", "sys", "run", "mnt", "home", "var/log", "var/lib", "usr/local/bin"]) root.directory(path);
  for (const path of ["tmp", "var/tmp"]) root.directory(path, { permissions: 0o1777 });
  root.directory("root", { permissions: 0o700 });
  root.symlink("var/run", "/run");
  root.symlink("etc/resolv.conf", "/run/resolv.conf");
  root.symlink("etc/mtab", "/proc/mounts");

  for (const path of programs.applets) if (path !== "linuxrc") root.symlink(path, "/bin/busybox");
  await inputs.install(root, "busybox", "usr/bin/busybox", "bin/busybox");
  await installUnicodeTools(root, inputs);
  for (const daemon of ["hv_kvp_daemon", "hv_vss_daemon"]) await inputs.install(root, "daemons", `usr/sbin/${daemon}`);
  await inputs.installLibc(root);
  for (const role of DEFAULT_PACKAGES) await inputs.installCopyright(root, role);
  await kernel.installModules(root, Object.values(MODULES).flat());
  overlay(root, "default");
  return root;
}
