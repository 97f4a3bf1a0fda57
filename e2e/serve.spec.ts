// `tabvisor serve` with a user's disk and folder, through reloads, other tabs and restarts of the server.
import { mkdirSync, readFileSync, utimesSync, writeFileSync } from "node:fs";
import { expect, test } from "@playwright/test";
import { noise } from "../src/disk/testing/fakes.ts";
import { findChromium } from "../src/kits/chromium.ts";
import { serve } from "../test/support/command.ts";
import { ECHO, tinyGuest } from "../test/support/tiny-guests.ts";
import { openPanel, state } from "./support/page.ts";

const CONTENT = noise(2 ** 20);
const READ = "head -c 4 /dev/sdb";

test.use({ launchOptions: async ({ playwright }, use) => use({ executablePath: findChromium(playwright.chromium.executablePath()) }) });

async function output(page, command) {
  await page.waitForFunction("window.tabvisor");
  const { stdout, stderr } = await page.evaluate(
    (line) => window.tabvisor.exec(`until [ -b /dev/sdb ]; do sleep 0.1; done; ${line}`),
    command,
  );
  return stdout + stderr;
}

async function startOfDisk(page) {
  await page.waitForFunction("window.tabvisor");
  return page.evaluate(async () => (await window.tabvisor.disks.export(0, { format: "raw" })).slice(0, 4).text());
}

test("a served disk keeps its writes for whoever has the token", async ({ page, context }, info) => {
  test.slow();
  const [disk, folder] = [info.outputPath("my disk.raw"), info.outputPath("folder")];
  writeFileSync(disk, CONTENT);
  mkdirSync(folder);
  writeFileSync(`${folder}/note`, "shared");
  const env = { ...process.env, XDG_STATE_HOME: info.outputPath("state") };
  const start = (port, ...flags) =>
    serve(["serve", "--port", port, "--memory", "128M", "--disk", disk, "--share", folder, ...flags], undefined, { env });
  let server = await start("0");
  try {
    await page.goto(server.url);
    await expect(page.getByRole("alert")).toContainText("URL that tabvisor serve printed");

    const old = server.link;
    await page.goto(old);
    expect(await output(page, "printf kept | dd of=/dev/sdb conv=fsync 2>/dev/null; cat /mnt/share/note")).toBe("shared");
    expect([page.url(), await context.cookies()]).toEqual([server.url, []]);
    await expect(page.getByText("works offline")).toBeVisible();
    await page.reload();
    expect(await output(page, READ)).toBe("kept");
    const hasToken = await page.evaluate(async (token) => {
      const snapshot = await window.tabvisor.save();
      await (await caches.open("test")).put("/snapshot", new Response(snapshot));
      return ((await snapshot.text()) + JSON.stringify([await window.tabvisor.inspect(), await window.tabvisor.disks.list()])).includes(
        token,
      );
    }, server.search.split("=")[1]);
    expect(hasToken).toBe(false);

    await server.stop();
    // What follows needs no Linux but the saved one.
    writeFileSync(info.outputPath("kernel"), tinyGuest(ECHO));
    server = await start(new URL(old).port, "--kernel", info.outputPath("kernel"));
    await page.goto(old);
    await expect(page.getByRole("alert")).toContainText("URL that tabvisor serve printed");
    await page.goto(server.link);
    await page.waitForFunction("window.tabvisor");
    const restored = await page.evaluate(async (line) => {
      const Machine = window.tabvisor.constructor;
      await window.tabvisor.stop();
      const vm = await Machine.restore(await (await caches.match("/snapshot")).blob());
      return (await vm.exec(line).finally(() => vm.stop())).stdout;
    }, `echo 3 > /proc/sys/vm/drop_caches; ${READ}; cat /mnt/share/note`);
    expect(restored).toBe("keptshared");

    utimesSync(disk, 1, 1);
    await page.goto(old);
    await page.getByRole("button", { name: "Keep the changes" }).click();
    await page.waitForFunction("window.tabvisor");
    const panel = await openPanel(page, "Snapshots");
    const [tab] = await Promise.all([context.waitForEvent("page"), panel.getByRole("button", { name: /Move to a new tab/ }).click()]);
    await expect(state(tab)).toHaveText("Running");
    expect(await startOfDisk(tab)).toBe("kept");
    expect(tab.url()).not.toContain("token");

    await page.reload();
    await page.getByRole("button", { name: "Run without the layer" }).click();
    await expect(state(page)).toHaveText("Running");
    await tab.close();
    expect(readFileSync(disk).equals(CONTENT)).toBe(true);

    writeFileSync(disk, Buffer.from(CONTENT).fill("next", 0, 4));
    await page.reload();
    await page.getByRole("dialog").getByRole("button", { name: "Close" }).click();
    await page.getByRole("button", { name: "Try again" }).click();
    await expect(page.getByRole("dialog")).toContainText("The disk's file has changed");
    await expect(page.getByRole("button", { name: "Keep the changes" })).toHaveCount(0);
    await page.getByRole("button", { name: "Delete the changes" }).click();
    expect(await startOfDisk(page)).toBe("next");
  } finally {
    await server.stop();
  }
});
