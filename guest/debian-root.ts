import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { createReadStream } from "node:fs";
import { RELEASE, type Suite } from "./apt/archive.ts";
import { parseStanzas } from "./apt/control.ts";
import { readTar } from "./image/tar.ts";
import { FileTree } from "./image/tree.ts";
import type { Inputs } from "./inputs.ts";
import { overlay } from "./sources.ts";

const PACKAGES = {
  system: ["systemd", "systemd-sysv", "udev", "dbus", "kmod", "procps", "iproute2"],
  platform: ["hyperv-daemons", "efibootmgr", "efitools", "mokutil", "e2fsprogs", "dosfstools", "fdisk"],
  tools: ["bash", "less", "nano", "git", "xz-utils", "attr", "openssl", "busybox-static"],
  network: ["ca-certificates", "curl", "openssh-client", "iputils-ping", "ethtool", "tcpdump", "iperf3"],
  development: ["gcc", "gcc-multilib", "libc6-dev", "make", "gdb", "strace"],
  // shfmt is here because it is written in Go.
  languages: ["python3", "libpython3.13-testsuite", "nodejs", "shfmt"],
  testing: ["stress-ng", "fio", "sg3-utils", "nvme-cli", "pciutils"],
};

/** What the desktop guest has besides. */
const DESKTOP_PACKAGES = {
  server: ["xserver-xorg-core", "xserver-xorg-video-fbdev", "xserver-xorg-input-libinput", "xinit", "x11-xserver-utils"],
  desktop: ["jwm", "fonts-dejavu-core"],
  programs: ["xterm", "xfe", "dillo", "x11-apps", "ace-of-penguins", "htop"],
};

/** Upkeep for a machine that lives long or uses LVM. It would only take time from the user's work. */
const MASKED_UNITS = ["apt-daily.timer", "apt-daily-upgrade.timer", "dpkg-db-backup.timer", "e2scrub_all.timer", "e2scrub_reap.service"];

/** apt's own example names Debian's public mirrors. */
const STOCK_SOURCES = "usr/share/doc/apt/examples/debian.sources";

const DPKG_OPTIONS = [
  ...["man", "info", "locale", "doc"].map((folder) => `path-exclude=/usr/share/${folder}/*`),
  "path-include=/usr/share/doc/*/copyright",
  `path-include=/${STOCK_SOURCES}`,
];

/** Installing the kernel's package would bring initramfs-tools along, so only its modules are unpacked. */
const INSTALL_MODULES =
  "dpkg-deb --fsys-tarfile /kernel.deb | tar -x -C / ./usr/lib/modules && rm /kernel.deb && depmod $(ls /lib/modules)";

type DebianGuest = "debian" | "desktop";

export const recipeFor = (packages: readonly string[]): string[] => [
  "--variant=minbase",
  "--architectures=amd64",
  "--format=tar",
  `--include=${packages.join()}`,
  ...DPKG_OPTIONS.map((option) => `--dpkgopt=${option}`),
];

const recipeOf = (name: DebianGuest): string[] => [
  ...recipeFor(Object.values({ ...PACKAGES, ...(name === "desktop" && DESKTOP_PACKAGES) }).flat()),
  `--customize-hook=chroot "$1" sh -ec '${INSTALL_MODULES}'`,
];

const ENDING_SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP"] as const;

/** Refuses a host that cannot install Debian, before anything has been downloaded for it. */
export function checkCanBootstrap(): void {
  if (!spawnSync("mmdebstrap", ["--version"]).error) return;
  throw new Error('the program mmdebstrap is missing. On Debian or Ubuntu, install it with "sudo apt-get install mmdebstrap"');
}

export async function bootstrap({ archive, log }: Inputs, recipe: readonly string[], tar: string, more: Suite[] = []): Promise<void> {
  const suites = [...(await archive.suites()), ...more];
  const sources = suites.map(({ name, mirror }) => `deb ${mirror.url} ${name} main`);
  const { url } = suites[0]!.mirror;
  const env = { ...process.env, [`${url.split(":")[0]}_proxy`]: archive.config.proxyFor(url) };
  log("Installing Debian with mmdebstrap, which takes several minutes");
  const child = spawn("mmdebstrap", [...recipe, RELEASE, tar, ...sources], {
    env,
    stdio: ["ignore", "inherit", "inherit"],
    // mmdebstrap starts programs of its own, and only a process group reaches them all.
    detached: true,
  });
  const cancel = (): void => void process.kill(-child.pid!);
  for (const signal of ENDING_SIGNALS) process.on(signal, cancel);
  const [code] = await once(child, "exit").finally(() => ENDING_SIGNALS.forEach((signal) => process.off(signal, cancel)));
  if (code !== 0) throw new Error("mmdebstrap has failed");
}

/** The files of the Debian guest or the desktop guest. They are installed afresh when the kernel, BusyBox or libc changes. */
export async function debianRoot(inputs: Inputs, name: DebianGuest): Promise<FileTree> {
  const { kernel, busybox, libc } = inputs.packages;
  const recipe = recipeOf(name);
  const key = [...recipe, kernel.sha256, busybox.sha256, libc.sha256].join("\n");
  const tar = await inputs.cache.entry(name === "debian" ? "bootstrap" : `bootstrap-${name}`, key, async (partial) => {
    // Without root, hooks run as another user, who cannot read the cache; `upload` passes the file in.
    const upload = `--customize-hook=upload '${(await inputs.archive.fetch(kernel)).replaceAll("'", "'\\''")}' /kernel.deb`;
    await bootstrap(inputs, [upload, ...recipe], partial);
  });
  const root = await readTar(createReadStream(tar), new FileTree((await inputs.kernel()).image.mtime));
  overlay(root, "debian");
  for (const unit of ["tabvisor-agent.service", "tabvisor-shares.service", "tabvisor-network.service"]) {
    root.symlink(`etc/systemd/system/multi-user.target.wants/${unit}`, `../${unit}`);
  }
  if (name === "desktop") {
    overlay(root, name);
    root.symlink("etc/systemd/system/man-db.timer", "/dev/null");
    root.symlink("etc/systemd/system/graphical.target.wants/tabvisor-desktop.service", "../tabvisor-desktop.service");
  }
  for (const unit of MASKED_UNITS) root.symlink(`etc/systemd/system/${unit}`, "/dev/null");
  forgetHost(root);
  return root;
}

/** Replaces the files that came from the host that built the guest. */
export function forgetHost(root: FileTree): void {
  root.symlink("etc/resolv.conf", "/run/resolv.conf");
  root.file("etc/apt/sources.list", "");
  root.link("etc/apt/sources.list.d/debian.sources", root.get(STOCK_SOURCES));
}

/** The packages that dpkg has installed in `root`. */
export function installedPackages(root: FileTree): { name: string; version: string }[] {
  return parseStanzas(root.get("var/lib/dpkg/status").data.toString()).map((stanza) => ({
    name: stanza.get("package") ?? "",
    version: stanza.get("version") ?? "",
  }));
}
