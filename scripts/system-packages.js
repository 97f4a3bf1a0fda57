// The Debian packages that the tests and the benchmark need. Like set-up.js, this runs before any npm package is installed.
import { spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { delimiter, isAbsolute, join } from "node:path";

// Each package is listed with a program or a file that shows that it is there.
const COMPILERS = { gcc: "gcc", binutils: "as", "libc6-dev": "/usr/include/stdio.h", python3: "python3" };
const DEBUGGER = { gdb: "gdb" };
const IMAGE_TOOLS = {
  dosfstools: "mkfs.fat",
  e2fsprogs: "e2fsck",
  fdisk: "sfdisk",
  "libvhdi-utils": "vhdiinfo",
  mtools: "mcopy",
  "python3-libvhdi": "/usr/share/doc/python3-libvhdi",
  "qemu-utils": "qemu-img",
  xorriso: "xorriso",
};
const FIRMWARE_TOOLS = {
  "acpica-tools": "iasl",
  "device-tree-compiler": "dtc",
  dmidecode: "dmidecode",
  efibootmgr: "efibootmgr",
  openssl: "openssl",
  sbsigntool: "sbsign",
};
const COMPRESSORS = { bzip2: "bzip2", lz4: "lz4", "xz-utils": "xz", zstd: "zstd" };
const TPM_TOOLS = { "tpm2-tools": "tpm2", swtpm: "swtpm" };
const CAPTURE_TOOLS = { tshark: "tshark" };
const TEST_TOOLS = { ...COMPILERS, ...DEBUGGER, ...IMAGE_TOOLS, ...FIRMWARE_TOOLS, ...TPM_TOOLS, ...COMPRESSORS };
const CHROMIUM = { chromium: process.env.TABVISOR_CHROMIUM || "chromium" };
const MODULE_TOOLS = { crash: "crash", "python3-drgn": "drgn", libelf1: "/usr/lib/x86_64-linux-gnu/libelf.so.1" };
const DEBIAN_GUEST = { mmdebstrap: "mmdebstrap" };
const GRUB = { "grub-common": "grub-mkrescue", "grub-efi-amd64-bin": "/usr/lib/grub/x86_64-efi" };
const QEMU = { "qemu-system-x86": "qemu-system-x86_64", ovmf: "/usr/share/OVMF/OVMF_CODE_4M.fd" };

/** By the name of the step that installs them. */
export const SYSTEM_PACKAGES = {
  "node-tools": TEST_TOOLS,
  "e2e-tools": { ...TEST_TOOLS, ...CHROMIUM, "firefox-esr": "firefox-esr" },
  "long-tools": {
    ...TEST_TOOLS,
    ...MODULE_TOOLS,
    ...CHROMIUM,
    ...DEBIAN_GUEST,
    ...GRUB,
    ...QEMU,
    ...CAPTURE_TOOLS,
    git: "git",
    make: "make",
    "dpkg-dev": "dpkg-scanpackages",
    "openssh-client": "ssh",
    "gcc-multilib": "/usr/share/doc/gcc-multilib",
  },
  "bench-tools": {
    ...COMPILERS,
    ...IMAGE_TOOLS,
    ...COMPRESSORS,
    ...CHROMIUM,
    ...DEBIAN_GUEST,
    ...QEMU,
    iperf3: "iperf3",
    "firefox-esr": "firefox-esr",
  },
};

/** Debian puts tools such as e2fsck in folders that only root has in its PATH. */
export const TOOL_PATH = [process.env.PATH, ...(process.platform === "linux" ? ["/usr/sbin", "/sbin"] : [])].join(delimiter);

const isPresent = (sign) =>
  isAbsolute(sign) ? existsSync(sign) : TOOL_PATH.split(delimiter).some((folder) => existsSync(join(folder, sign)));

/** Installs as many of the packages as apt knows. Returns why that has not been all of them. */
function install(names) {
  if (!isPresent("apt-get")) return "This system has no apt";
  const asRoot = process.getuid() === 0 ? [] : ["sudo"];
  if (!asRoot.every(isPresent)) return "Only root can install packages, and this system has no sudo";
  const aptGet = (...args) => {
    const [program, ...rest] = [
      ...asRoot,
      "env",
      "DEBIAN_FRONTEND=noninteractive",
      "apt-get",
      "-qq",
      "-o",
      "DPkg::Lock::Timeout=300",
      ...args,
    ];
    return spawnSync(program, rest, { stdio: ["inherit", 2, 2] }).status === 0;
  };
  console.error(`Installing Debian packages${asRoot.length > 0 ? " with sudo" : ""}: ${names.join(" ")}…`);
  // One source that is out of reach fails the update, and the others may still have the packages.
  aptGet("update");
  // Debian's relatives lack some of the names, and one such name would fail the whole installation.
  const known = names.filter((name) => spawnSync("apt-get", ["install", "--simulate", "--no-install-recommends", name]).status === 0);
  return known.length === 0 || aptGet("install", "-y", "--no-install-recommends", ...known)
    ? "apt does not have them all"
    : "apt has failed";
}

/** Most tests need none of the packages, so the run goes on without those that cannot be installed. */
export function ensureSystemPackages(packages) {
  const missing = () => Object.keys(packages).filter((name) => !isPresent(packages[name]));
  if (missing().length === 0) return;
  const reason = install(missing());
  if (missing().length === 0) return;
  console.error(`${reason}. Whatever needs these Debian packages will fail until you install them, or your system's equivalents:`);
  console.error(`  ${missing().join(" ")}`);
}
