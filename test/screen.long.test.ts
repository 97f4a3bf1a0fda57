// Real programs on the screen. Each test leaves its pictures in build/screenshots.
import { symlinkSync } from "node:fs";
import { join } from "node:path";
import { afterAll, afterEach, expect, test } from "vitest";
import { archive, fileOfPackage, findPackage, installerIso } from "../guest/testing/installer.ts";
import { fatImage } from "../src/firmware/uefi/testing/images.ts";
import { Machine } from "../src/index.ts";
import { scratch } from "./support/command.ts";
import { keepScreen, screenOf } from "./support/screen.ts";

const { folder, file } = scratch(afterAll);
const PATIENT = { timeout: 120_000, interval: 1000 };
let vm: Machine;
afterEach(async ({ task }) => {
  if (task.result?.state === "fail") console.log(vm.console.text.slice(-3000));
  await keepScreen(
    vm,
    task.name
      .split(" ")
      .slice(0, 3)
      .join("-")
      .replace(/[^\w-]/g, ""),
  );
  await vm.stop();
});

const pixels = (colour: number) => expect.poll(async () => (await screenOf(vm)).count(colour), PATIENT);
const run = async (command: string) => (await vm.exec(command)).stdout;

test("the UEFI shell is chosen in the boot menu, and runs commands", async () => {
  const shell = await fileOfPackage("efi-shell-x64", "usr/share/efi-shell-x64/shellx64.efi");
  const disks = [{}, { "EFI/BOOT/BOOTX64.EFI": shell }].map((files, lun) => file(`${lun}.img`, fatImage({ ...files, "a.txt": "a" }, 16)));
  vm = await Machine.start({ uefi: true, video: true, disks, paused: true });
  const pressed = vm.keyboard.press("Escape");
  await vm.resume();
  await pressed;
  await vm.keyboard.press("ArrowDown");
  await keepScreen(vm, "boot-menu");
  await vm.keyboard.press("Enter");
  await vm.console.waitFor("startup.nsh");
  await vm.keyboard.type(" ");
  await vm.console.waitFor("Shell> ");
  expect(await vm.inspect("uefi/attempts")).toEqual([]);
  await vm.keyboard.type("fs1:\necho Written > new.txt\ntype new.txt\nls\nver\n");
  await vm.console.waitFor(/\nWritten/);
  await vm.console.waitFor(/UEFI v2\.70 \(tabvisor/);
  await pixels(0xffff55).toBeGreaterThan(100);
});

test("Memtest86+ draws its screen, and finds no errors", async () => {
  const disk = file("memtest.img", fatImage({ "EFI/BOOT/BOOTX64.EFI": await fileOfPackage("memtest86+", "boot/memtest86+x64.efi") }));
  vm = await Machine.start({ uefi: true, video: true, memory: "128M", disks: [disk], cmdline: "console=ttyS0" });
  await vm.console.waitFor(/#[3-9] +\[/);
  expect(vm.console.text.match(/Errors: \d+/g).at(-1)).toBe("Errors: 0");
  await pixels(0x0000aa).toBeGreaterThan(100_000);
});

test("GRUB's graphical menu follows the keyboard, with Secure Boot on", async () => {
  vm = await Machine.start({ secureBoot: true, video: true, disks: [`${await installerIso("gtk")},dvd`] });
  await expect.poll(() => vm.screen.size(), PATIENT).toEqual({ width: 800, height: 600 });
  // Only the selected entry is white, and the third is the longest.
  await pixels(0xfefefe).toBeGreaterThan(50);
  expect((await screenOf(vm)).count(0xfefefe)).toBeLessThan(300);
  for (const key of ["ArrowDown", "ArrowDown"]) await vm.keyboard.press(key);
  await pixels(0xfefefe).toBeGreaterThan(450);
});

test("hyperv_drm takes the screen, reports damage, and changes the mode", async () => {
  const kernel = (await findPackage("linux-image-amd64")).depends.find((name) => name.startsWith("linux-image-"));
  const deb = join(folder, "kernel.deb");
  symlinkSync(await archive.fetch(await findPackage(kernel)), deb);
  vm = await Machine.start({ video: "1920x1200", kernel: deb, append: "video=1024x768" });
  await expect.poll(() => run("cat /proc/fb"), PATIENT).toMatch(/hyperv_drm/);
  expect(await run("cat /sys/class/drm/card*-Virtual-1/modes")).toMatch(/^1920x1200\n[^]*^1280x720\n/m);
  await vm.keyboard.type("printf '\\e[41m\\e[2J'; cat /proc/fb\n");
  await pixels(0xaa0000).toBeGreaterThan(700_000);
  expect(await vm.inspect("video")).toMatchObject({ size: "1024x768", changesFoundBy: "driver", badRequests: 0 });
});

test("the desktop takes keys and a dragged window, also after a restore", async () => {
  const [BACKGROUND, TERMINAL] = [0x27496d, 0x10151d];
  vm = await Machine.start({ guest: "desktop" });
  await pixels(TERMINAL).toBeGreaterThan(100_000);
  const snapshot = await vm.save();
  await vm.stop();
  vm = await Machine.restore(snapshot);
  expect((await screenOf(vm)).at(1000, 600)).toBe(BACKGROUND);
  await vm.mouse.click(300, 300);
  await vm.keyboard.type("echo $DISPLAY > /tmp/typed; uname -r\n");
  await expect.poll(() => run("cat /tmp/typed"), PATIENT).toBe(":0\n");
  await vm.mouse.move(300, 54);
  await vm.mouse.down();
  await expect
    .poll(async () => (await vm.mouse.move(700 + Math.round(Math.random() * 9), 304), (await screenOf(vm)).at(1000, 600)), PATIENT)
    .toBe(TERMINAL);
  await vm.mouse.up();
  expect(await run("systemctl --failed --no-legend")).toBe("");
});
