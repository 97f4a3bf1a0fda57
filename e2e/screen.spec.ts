import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { expect, expectScreen, test } from "tabvisor/playwright";
import { installerIso } from "../guest/testing/installer.ts";
import { serve } from "../test/support/command.ts";
import { pictureOf } from "../test/support/screen.ts";
import { linkOf } from "./support/page.ts";

const canvas = (page) => page.locator(".monitor canvas");
const button = (page, name) => page.getByRole("group", { name: "Screen and console" }).getByRole("button", { name });

/** The colour at a place on the diagonal of the canvas, as the page shows it. */
const shownColour = (page, place = 0.5) =>
  canvas(page).evaluate((shown: HTMLCanvasElement, part) => {
    const context = new OffscreenCanvas(1, 1).getContext("2d");
    context.drawImage(shown, -shown.width * part, -shown.height * part);
    return [...context.getImageData(0, 0, 1, 1).data.subarray(0, 3)];
  }, place);

/** Where a pixel of the guest's screen is on the page. */
async function placeOf(page, vm, x, y): Promise<[number, number]> {
  const [box, { width, height }] = [await canvas(page).boundingBox(), await vm.screen.size()];
  return [box.x + ((x + 0.5) * box.width) / width, box.y + ((y + 0.5) * box.height) / height];
}

test.describe(() => {
  test.use({ machine: { video: "640x480", memory: "256M" }, hasTouch: true, permissions: ["clipboard-read", "clipboard-write"] });

  test("the page shows the screen, and gives the guest keys, pastes and the mouse", async ({ vm, page }, info) => {
    const run = async (command) => (await vm.exec(command)).stdout;
    await button(page, "Screen").first().click();

    await test.step("keys go by their position, and the picture follows", async () => {
      // A French keyboard has its q where a US one has its a.
      for (const type of ["keydown", "keyup"])
        await page.getByRole("textbox", { name: "Screen" }).dispatchEvent(type, { code: "KeyA", key: "q" });
      await page.keyboard.type("=7; ");
      await page.evaluate(() => navigator.clipboard.writeText("echo $a > /tmp/typed; PS1=; printf '\\e[?25l\\e[44m\\e[2J'\n"));
      await page.keyboard.press("Control+Shift+V");
      await expect.poll(() => shownColour(page)).toEqual([0, 0, 0xaa]);
      expect(await run("cat /tmp/typed")).toBe("7\n");
    });

    await test.step("no key stays down when the focus leaves", async () => {
      await page.keyboard.down("Shift");
      await expect.poll(() => vm.inspect("keyboard/down")).toEqual(["ShiftLeft"]);
      await page.getByRole("textbox", { name: "Screen" }).blur();
      await expect.poll(() => vm.inspect("keyboard/down")).toEqual([]);
      await page.keyboard.up("Shift");
    });

    await test.step("the mouse, its wheel and a finger reach the guest's driver", async () => {
      const device = (await run("grep -l Mouse /sys/class/input/event*/device/name")).split("/")[4];
      await run(`exec 3< /dev/input/${device}; cat <&3 > /tmp/events 2>&1 &`);
      await page.mouse.click(...(await placeOf(page, vm, 160, 120)), { button: "right" });
      await page.mouse.wheel(0, 200);
      await page.touchscreen.tap(...(await placeOf(page, vm, 480, 360)));
      const events = async () =>
        (await run("od -An -v -w24 -td2 /tmp/events"))
          .trim()
          .split("\n")
          .map((line) => line.trim().split(/ +/).slice(8, 11).join());
      // BTN_RIGHT, the wheel, and BTN_LEFT.
      await expect.poll(events).toEqual(expect.arrayContaining(["1,273,1", "1,273,0", "2,8,-2", "1,272,1", "1,272,0"]));
      const { x, y } = (await vm.inspect("mouse")) as { x: number; y: number };
      expect([x, y].map((position) => position / 32768)).toEqual([expect.closeTo(0.75, 2), expect.closeTo(0.75, 2)]);
    });

    await test.step("a screenshot is downloaded, and the fixture compares the screen with it", async () => {
      const [download] = await Promise.all([page.waitForEvent("download"), button(page, "Screenshot").click()]);
      const png = readFileSync(await download.path());
      expect(pictureOf(png)).toMatchObject({ width: 640, height: 480 });
      mkdirSync(dirname(info.snapshotPath("blue.png")), { recursive: true });
      writeFileSync(info.snapshotPath("blue.png"), png);
      await expectScreen(vm, "blue.png");
      await run("printf changed > /dev/tty1");
      await expect(expectScreen(vm, "blue.png", { timeout: 1 })).rejects.toThrow(/pixels .* are different/);
    });

    await test.step("the screen fills the display, and Ctrl+Alt+Del reboots", async () => {
      await button(page, "Full screen").click();
      await expect.poll(() => page.evaluate(() => document.fullscreenElement?.className)).toBe("monitor");
      await page.evaluate(() => document.exitFullscreen());
      await button(page, "Ctrl+Alt+Del").click();
      await expect.poll(() => vm.inspect("boot/count")).toBe(2);
    });
  });
});

test("a machine that boots its disks through UEFI has a screen, unless the link says not @firefox", async ({ page, tabvisorServer }) => {
  const visit = async (query) => {
    await page.goto(`${tabvisorServer.url}?offline=0&memory=128M&uefi=1&disk=mem:1M${query}`);
    await page.waitForFunction("window.tabvisor?.state === 'crashed'");
  };
  await visit("");
  const litPixels = (shown: HTMLCanvasElement) => {
    const context = new OffscreenCanvas(1280, 64).getContext("2d");
    context.drawImage(shown, 0, 0);
    return context.getImageData(0, 0, 1280, 64).data.filter((value) => value === 0xbb).length;
  };
  await expect.poll(() => canvas(page).evaluate(litPixels)).toBeGreaterThan(1000);
  await button(page, "Console").click();
  await expect(canvas(page)).toBeHidden();
  await visit("&video=0");
  await page.evaluate(() => window.tabvisor.disks.add("mem:2M").catch(() => undefined));
  await expect(button(page, "Console")).toBeHidden();
  expect(linkOf(page).get("video")).toBe("0");
});

test.describe(() => {
  // oxlint-disable-next-line no-empty-pattern -- Playwright reads a fixture's needs from this pattern.
  test.use({ machine: async ({}, use) => use({ secureBoot: true, memory: "1G", disks: ["mem:8G", `${await installerIso("gtk")},dvd`] }) });

  test("the graphical installer's first screens follow the mouse @long", async ({ vm, page }, info) => {
    test.setTimeout(900_000);
    const picture = async () => pictureOf(await vm.screen.capture());
    const keep = (name) => page.screenshot({ path: info.outputPath(`${name}.png`) });
    const patiently = { timeout: 600_000, intervals: [2000] };
    await expect.poll(() => vm.screen.size(), patiently).toEqual({ width: 800, height: 600 });
    await expect.poll(async () => (await picture()).count(0xfefefe), patiently).toBeGreaterThan(50);
    await keep("grub");
    await canvas(page).click();
    await page.keyboard.press("Enter");
    await expect.poll(async () => (await picture()).count(0xffffff), patiently).toBeGreaterThan(100_000);
    /** The title of the installer's question. */
    const title = async () => {
      const { at } = await picture();
      return Array.from({ length: 300 * 20 }, (_, index) => at(index % 300, 85 + Math.floor(index / 300))).join();
    };
    for (const question of ["language", "location"]) {
      const before = await title();
      await keep(question);
      await page.mouse.click(...(await placeOf(page, vm, 735, 570)), { delay: 100 });
      await expect.poll(async () => (await picture()).count(0xffffff) > 100_000 && (await title()) !== before, patiently).toBe(true);
    }
    await keep("keymap");
  });
});

test.describe(() => {
  test.use({ machine: { guest: "desktop" } });

  test("a restored desktop opens on its screen @long", async ({ vm, page }, info) => {
    // The pointer is in the middle of the screen.
    await expect.poll(() => shownColour(page, 0.4), { timeout: 240_000 }).toEqual([0x10, 0x15, 0x1d]);
    await expect(canvas(page)).toBeVisible();
    const snapshot = info.outputPath("desktop.tabvisor");
    writeFileSync(snapshot, Buffer.from(await (await vm.save()).arrayBuffer()));
    await vm.stop();
    const server = await serve(["serve", "--port", "0", "--restore", snapshot]);
    page.once("close", () => void server.stop());
    await page.goto(`${server.link}&offline=0`);
    await expect.poll(() => shownColour(page, 0.4)).toEqual([0x10, 0x15, 0x1d]);
    await canvas(page).click();
    await page.keyboard.type("touch /tmp/typed\n", { delay: 200 });
    await expect.poll(async () => (await vm.exec("ls /tmp/typed")).code).toBe(0);
    await page.screenshot({ path: info.outputPath("desktop.png") });
  });
});
