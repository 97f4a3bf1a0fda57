// Debian's own installer, from an ISO with Secure Boot on, to a disk that boots here and in QEMU.
import { execFileSync, spawn } from "node:child_process";
import { copyFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, expect, onTestFinished, test } from "vitest";
import { serveArchive } from "../guest/testing/installer-mirror.ts";
import { installerIso } from "../guest/testing/installer.ts";
import { Machine } from "../src/index.ts";
import { scratch } from "./support/command.ts";
import { keepScreen } from "./support/screen.ts";

const { folder } = scratch(afterAll);
const HOURS = 3_600_000;
const PASSWORD = "installed";

/** The installer copies its log to the console, and the system that it installs has a login there too. */
const preseed = ({ port, componentSuite, key }: Awaited<ReturnType<typeof serveArchive>>) =>
  Object.entries({
    "debconf/priority select": "critical",
    "debian-installer/locale string": "en_US.UTF-8",
    "keyboard-configuration/xkb-keymap select": "us",
    "preseed/early_command string": [
      `echo ${key.toString("base64")} | base64 -d >> /usr/share/keyrings/debian-archive-keyring.pgp`,
      "tail -f /var/log/syslog < /dev/null > /dev/ttyS0 2>&1 3>&- 4>&- 5>&- 6>&- &",
    ].join("; "),
    "netcfg/choose_interface select": "auto",
    "netcfg/get_hostname string": "installed",
    "netcfg/get_domain string": "test",
    "mirror/country string": "manual",
    "mirror/http/hostname string": `10.0.2.2:${port}`,
    "mirror/http/directory string": "/",
    "mirror/http/proxy string": "",
    "mirror/udeb/suite string": componentSuite,
    "passwd/make-user boolean": "false",
    "passwd/root-password password": PASSWORD,
    "passwd/root-password-again password": PASSWORD,
    "clock-setup/utc boolean": "true",
    "clock-setup/ntp boolean": "false",
    "time/zone string": "UTC",
    "partman-auto/method string": "regular",
    "partman-auto/choose_recipe select": "atomic",
    "partman-partitioning/confirm_write_new_label boolean": "true",
    "partman/choose_partition select": "finish",
    "partman/confirm boolean": "true",
    "partman/confirm_nooverwrite boolean": "true",
    "base-installer/install-recommends boolean": "false",
    "apt-setup/services-select multiselect": "",
    "apt-setup/enable-source-repositories boolean": "false",
    "pkgsel/run_tasksel boolean": "false",
    // GRUB only recommends its signed build.
    "pkgsel/include string": "grub-efi-amd64-signed",
    "pkgsel/upgrade select": "none",
    "popularity-contest/participate boolean": "false",
    // QEMU has none of this machine's variables, so it needs shim's fallback loader to make the boot entry again.
    "grub-installer/force-efi-extra-removable boolean": "true",
    "preseed/late_command string": "in-target systemctl enable serial-getty@ttyS0",
    "finish-install/reboot_in_progress note": "",
    "debian-installer/exit/poweroff boolean": "true",
  })
    .map(([question, answer]) => `d-i ${question} ${answer}\n`)
    .join("");

function bootInQemu(disk: string) {
  const variables = join(folder, "ovmf-variables");
  copyFileSync("/usr/share/OVMF/OVMF_VARS_4M.fd", variables);
  const drives = [
    "if=pflash,format=raw,readonly=on,file=/usr/share/OVMF/OVMF_CODE_4M.fd",
    `if=pflash,format=raw,file=${variables}`,
    `if=virtio,format=vhdx,snapshot=on,file=${disk}`,
  ];
  const qemu = spawn("qemu-system-x86_64", [
    ..."-M q35 -m 1024 -nographic -nic none".split(" "),
    ...drives.flatMap((drive) => ["-drive", drive]),
  ]);
  onTestFinished(() => void qemu.kill());
  let output = "";
  qemu.stdout.on("data", (bytes) => (output += bytes));
  return () => output;
}

test("Debian installs itself on a new VHDX, which then boots by its own entry", { timeout: 3 * HOURS }, async () => {
  const [disk, mirror] = [join(folder, "debian.vhdx"), await serveArchive()];
  execFileSync("qemu-img", ["create", "-f", "vhdx", disk, "20G"]);
  const disks = [disk, `${await installerIso("text", preseed(mirror))},dvd`];
  const consoleLog = join(import.meta.dirname, "../build/installer.log");
  await using vm = await Machine.start({
    secureBoot: true,
    video: true,
    memory: "1G",
    disks,
    net: [`nat,allow=127.0.0.1:${mirror.port}`],
    consoleLog,
  });
  const watching = setInterval(() => void keepScreen(vm, "installer").catch(() => undefined), 30_000);
  onTestFinished(() => clearInterval(watching));
  // An installer that is silent for this long is waiting for an answer.
  const silence = setTimeout(() => void vm.stop(), HOURS / 3);
  vm.console.onData(() => void silence.refresh());
  onTestFinished(() => clearTimeout(silence));
  expect(await vm.waitForHalt()).toMatchObject({ reason: "power-off" });

  await vm.reset();
  await vm.console.waitFor("installed login: ");
  expect(await vm.inspect("uefi/booting")).toMatch(/^Boot\w{4} "debian", \\EFI\\debian\\shimx64\.efi on LUN 0/);
  // Each prompt on the screen drops what was typed before it, so the login is repeated until it has worked.
  const logIn = async () => {
    for (const line of ["root", PASSWORD, "echo on $(tty), $(dmesg | grep -o 'Secure boot enabled' | head -1) > /dev/ttyS0"]) {
      await vm.keyboard.type(`${line}\n`);
      await new Promise((resolve) => setTimeout(resolve, 10_000));
    }
    return vm.console.text.slice(-200);
  };
  await expect.poll(logIn, { timeout: 600_000 }).toContain("on /dev/tty1, Secure boot enabled");
  await keepScreen(vm, "installed");
  await vm.shutdown();
  await vm.stop();

  await expect.poll(bootInQemu(disk), { timeout: 900_000, interval: 2000 }).toContain("installed login: ");
});
