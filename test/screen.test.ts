// The screen, the keyboard and the mouse, with Linux's own drivers.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, expect, onTestFinished, test } from "vitest";
import { Machine } from "../src/index.ts";
import { scratch, tabvisor } from "./support/command.ts";
import { pictureOf, screenOf } from "./support/screen.ts";

const { folder } = scratch(afterAll);
const PATIENT = { timeout: 60_000, interval: 200 };
const [RED, GREEN] = [0xaa0000, 0x00aa00];

test("a size is checked, and a machine without a screen says so", async () => {
  await expect(Machine.start({ video: "4000x3000" })).rejects.toThrow('video must be a size from 640x480 to 1920x1200, not "4000x3000"');
  await expect(Machine.start({ video: false, screenshot: "a.png" })).rejects.toThrow("a screenshot needs a screen");
  await using vm = await Machine.start({ paused: true });
  await expect(vm.keyboard.press("a")).rejects.toThrow("the machine has no keyboard: start it with the option video");
});

test("the default guest has a shell on the screen, which survives hyperv_fb, a migration and a snapshot", async () => {
  let vm = await Machine.start({ uefi: true, guest: "default", video: "800x600", memory: "256M" });
  onTestFinished(() => vm.stop());
  const run = async (command: string) => (await vm.exec(command)).stdout;
  const fill = async (code: number, colour: number) => {
    await vm.keyboard.type(`printf '\\e[${code}m\\e[2J'\n`);
    await expect.poll(async () => (await screenOf(vm)).at(400, 300), PATIENT).toBe(colour);
  };
  expect(await run("cat /proc/fb")).toBe("0 EFI VGA\n");
  await fill(41, RED);
  expect(await run("modprobe hyperv_fb; cat /proc/fb")).toBe("0 hyperv_fb\n");

  const { port1, port2 } = new MessageChannel();
  [, vm] = await Promise.all([vm.migrate(port1), Machine.receive(port2)]);
  await fill(42, GREEN);
  expect(await vm.inspect("video")).toMatchObject({ size: "800x600", changesFoundBy: "driver", badRequests: 0 });

  const device = (await run("grep -l Mouse /sys/class/input/event*/device/name")).split("/")[4];
  await run(`exec 3< /dev/input/${device}; head -c 144 <&3 > /tmp/events 2>&1 &`);
  await vm.mouse.click(400, 150, "right");
  const events = async () =>
    (await run("od -An -v -w24 -td2 /tmp/events"))
      .trim()
      .split("\n")
      .map((line) => line.trim().split(/ +/).slice(8, 11).join());
  // Absolute x and y, and then BTN_RIGHT.
  await expect.poll(events, PATIENT).toEqual(expect.arrayContaining(["3,0,16404", "3,1,8219", "1,273,1"]));

  const [snapshot, screenshot] = [join(folder, "a.tabvisor"), join(folder, "a.png")];
  await vm.saveTo(snapshot);
  const { code, stderr } = await tabvisor(["run", "--restore", snapshot, "--screenshot", screenshot, "--", "true"]);
  expect(code, stderr).toBe(0);
  expect(pictureOf(readFileSync(screenshot)).count(GREEN)).toBeGreaterThan(400_000);

  await vm.pause();
  const typed = vm.keyboard.type("late");
  await Promise.all([expect(typed).rejects.toThrow("the power has been cut"), vm.powerOff()]);
  expect((await screenOf(vm)).at(400, 300)).toBe(GREEN);
});
