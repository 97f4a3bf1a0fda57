// Debian's boot loaders and tools, on disks laid out as real ones are.
import { execFileSync } from "node:child_process";
import { copyFileSync, mkdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, afterEach, beforeAll, expect, test } from "vitest";
import { bootDisks, CMDLINE } from "../../guest/testing/boot-disks.ts";
import { withTools } from "../../src/firmware/uefi/testing/images.ts";
import { Machine } from "../../src/index.ts";
import { GUEST, scratch, tabvisor } from "../support/command.ts";

const { folder, file } = scratch(afterAll);
const PATIENT = { timeout: 100_000 };
let disks: string;
let vm: Machine;
beforeAll(async () => void (disks = await bootDisks()));
afterEach(async ({ task }) => {
  if (task.result?.state === "fail") console.log(vm.console.text.slice(-4000));
  await vm.stop();
});

/** Gives the command's output. It must succeed. */
async function shell(command: string) {
  await vm.console.write(`echo "<"start; ${command}; echo "<"end $?\n`);
  const [, output, status] = await vm.console.waitFor(/<start\r\n([^]*?)<end (\d+)\r/);
  expect(status, output).toBe("0");
  return output.replaceAll("\r", "");
}

async function logIn() {
  await vm.console.waitFor("login: ");
  await vm.console.write("root\n");
  await vm.console.waitFor("# ");
  await shell("mount -t efivarfs none /sys/firmware/efi/efivars");
}

test("a cloud image as VHDX goes through the fallback loader, GRUB's menu and a signed kernel to a login", async () => {
  const [disk, nvram] = [join(folder, "cloud.vhdx"), join(folder, "cloud.nvram")];
  execFileSync("qemu-img", ["convert", "-O", "vhdx", join(disks, "cloud.img"), disk]);
  vm = await Machine.start({ secureBoot: true, nvram, disks: [`memdiff:${disk}`] });
  await vm.console.waitFor("Second entry");
  await vm.console.write("\x1b[B\r");
  await vm.console.waitFor("secureboot: Secure boot enabled");
  await logIn();
  expect(await shell("efibootmgr")).toMatch(/BootCurrent: 2000\n[^]*BootOrder: 0000,2000\nBoot0000\* debian/);

  // What mokutil writes to ask for a change, which MokManager must confirm at the next boot.
  await shell(
    "printf '\\7\\0\\0\\0\\1\\0\\0\\0' > /tmp/v && cat /tmp/v > /sys/firmware/efi/efivars/MokPW-605dab50-e046-4300-abb6-3dd810dd8b23",
  );
  await vm.console.write("sync; reboot -f\n");
  await vm.console.waitFor("Press any key to perform MOK management");
  expect(await vm.inspect("uefi/booting", PATIENT)).toBe('Boot0000 "debian", \\EFI\\debian\\shimx64.efi on LUN 0, partition 1');
  await vm.console.write(" ");
  await vm.console.waitFor("Enroll key from disk");
  await vm.console.write("\r");
  await vm.console.waitFor("Second entry");
});

const MAKE_KEYS = `
for name in PK KEK db more; do openssl req -x509 -newkey rsa:2048 -nodes -subj "/CN=Own $name/" -keyout $name.key -out $name.crt; done
tar -cf image *.key *.crt`;
const ENROL = `cert-to-efi-sig-list PK.crt PK.esl && sign-efi-sig-list -k PK.key -c PK.crt PK PK.esl PK.auth &&
efi-updatevar -c db.crt db && efi-updatevar -c KEK.crt KEK && efi-updatevar -f PK.auth PK`;

test("systemd-boot boots; an entry from efibootmgr starts a bare kernel; and one's own keys then refuse both", async () => {
  const [disk, nvram] = [join(folder, "systemd-boot.img"), join(folder, "own.nvram")];
  copyFileSync(join(disks, "systemd-boot.img"), disk);
  await tabvisor(["nvram", "init", nvram]);
  const options = { secureBoot: true, nvram, disks: [disk, `raw:${file("keys.tar", withTools(MAKE_KEYS).image)}`] };
  vm = await Machine.start(options);
  await vm.console.waitFor("Linux from an entry");
  await vm.console.waitFor("secureboot: Secure boot disabled");
  await logIn();
  expect(await shell("mount -t vfat /dev/sda1 /mnt && cd /mnt/loader/entries && echo * && cd && umount /mnt")).toContain("linux+2-1.conf");
  await shell(`efibootmgr -c -d /dev/sda -p 1 -L Mine -l '\\vmlinuz' -u 'initrd=\\initrd.img ${CMDLINE} mine'`);
  await vm.console.write("sync; reboot -f\n");
  await vm.console.waitFor(/Command line: .* mine/);
  await logIn();
  expect(await shell("efibootmgr")).toMatch(/BootCurrent: 0000\n[^]*Boot0000\* Mine/);

  await shell(`tar -xf /dev/sdb && ${ENROL}`);
  await shell(
    "chattr -i /sys/firmware/efi/efivars/db-* && ! efi-updatevar -a -c more.crt -k more.key db && efi-updatevar -a -c more.crt -k KEK.key db",
  );
  expect((await shell("efi-readvar")).match(/(?<=Subject:\s+CN=Own )\w+/g)).toEqual(["PK", "KEK", "db", "more"]);
  await vm.stop();

  vm = await Machine.start(options);
  await vm.waitForHalt();
  expect(await vm.inspect("uefi/attempts", PATIENT)).toMatchObject([
    { name: expect.stringContaining('Boot0000 "Mine"'), result: expect.stringMatching(/Secure Boot refused it: .*Debian.*is not in db/) },
    { result: "Secure Boot refused it: it is not signed, and its hash is not in db" },
    { name: "LUN 1" },
  ]);
});

test.each(["", ",sector=512"])("a GRUB rescue ISO with the ending '%s' boots, and reads its own files", async (option) => {
  const tree = join(folder, "iso");
  mkdirSync(join(tree, "boot/grub"), { recursive: true });
  file("iso/boot/grub/grub.cfg", "cat /greeting\nhalt\n");
  file("iso/greeting", "Greetings from the disc\n");
  const iso = join(folder, "rescue.iso");
  execFileSync("grub-mkrescue", ["--locales=", "--themes=", "--fonts=", "-o", iso, tree], { stdio: "pipe" });
  vm = await Machine.start({ uefi: true, disks: [iso + option] });
  await vm.console.waitFor("Greetings from the disc");
  expect((await vm.waitForHalt()).reason).toBe("power-off");
});

test("a kernel and an initrd that the machine is given go through the EFI stub and LoadFile2", async () => {
  const [kernel, initrd] = ["vmlinuz", "initrd.cpio"].map((name) => readFileSync(join(GUEST, name)));
  vm = await Machine.start({ uefi: true, kernel, initrd, cmdline: CMDLINE, memory: "3G", disks: [`memdiff:${join(disks, "direct.img")}`] });
  await vm.console.waitFor("Loaded initrd from LINUX_EFI_INITRD_MEDIA_GUID");
  await vm.console.waitFor("login: ");
});
