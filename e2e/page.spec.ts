// The page itself, with guests of a few instructions.
import { expect, test } from "tabvisor/playwright";
import { scratch } from "../test/support/command.ts";
import { ECHO, print, tinyGuest, UNDEFINED_OPCODE } from "../test/support/tiny-guests.ts";
import { drop, openPanel, screen, state } from "./support/page.ts";
import { staticHost } from "./support/static-host.ts";

const MARKUP = "<img src=x onerror=alert(1)>";
const { folder, file } = scratch(test.afterAll);
const ramSize = (page) => page.evaluate(() => window.tabvisor?.inspect("memory/ramSize"));

test.use({ machine: { kernel: tinyGuest(print("ready\r\n"), ECHO), memory: "128M" } });

test("the controls work by keyboard alone, and their keys never reach the guest", async ({ vm, page }) => {
  await expect(screen(page)).toContainText("ready");
  await page.keyboard.type("r");
  await page.keyboard.press("Alt+Shift+R");
  await expect(state(page)).toHaveText("Paused");
  await page.keyboard.press("Shift+Tab");
  await expect(page.getByRole("button", { name: "Keys and help" })).toBeFocused();
  await page.keyboard.press("r");
  await expect(state(page)).toHaveText("Running");
  await page.keyboard.press("b");
  await page.keyboard.press("Alt+Shift+B");
  await expect.poll(async () => vm.console.text).toBe("ready\r\nrready\r\n");

  await page.keyboard.press("c");
  await page.keyboard.press("Alt+Shift+C");
  await page.keyboard.press("ArrowRight");
  await expect(page.getByRole("tab", { name: "Trace", selected: true })).toBeFocused();

  await page.keyboard.press("Alt+Shift+O");
  await expect(state(page)).toHaveText("Off");
  await page.keyboard.press("Alt+Shift+O");
  await expect(state(page)).toHaveText("Running");
});

test("presenter mode has large type and one panel, and the theme is remembered", async ({ vm, page }) => {
  const typeSize = () => screen(page).evaluate((rows) => Number.parseFloat(getComputedStyle(rows).fontSize));
  await page.setViewportSize({ width: 1920, height: 1080 });
  await page.getByRole("tab", { name: "All" }).click();
  await page.getByRole("button", { name: "Present" }).click();
  await expect.poll(typeSize).toBeGreaterThanOrEqual(22);
  await expect.poll(() => page.evaluate(() => document.fullscreenElement !== null)).toBe(true);
  await expect(page.locator(".panel")).toHaveCount(1);
  await page.keyboard.press("Alt+Shift+Digit1");
  await page.keyboard.press("PageDown");
  await expect(page.getByRole("region", { name: "Trace" })).toBeVisible();
  expect(await vm.state).toBe("running");

  await page.keyboard.press("Alt+Shift+L");
  await page.reload();
  await expect(page.locator("html")).toHaveCSS("background-color", "rgb(0, 0, 0)");
});

test("every control has a name, and nothing sticks out at any size", async ({ vm, page }) => {
  await vm.console.waitFor("ready");
  await page.getByRole("tab", { name: "All" }).click();
  for (const [width, height] of [
    [1920, 1080],
    [1280, 720],
    [390, 844],
  ]) {
    await page.setViewportSize({ width, height });
    const tooWide = () =>
      page.locator("html, .panels").evaluateAll((all) => all.filter((each) => each.scrollWidth > each.clientWidth).length);
    await expect.poll(tooWide).toBe(0);
  }
  await page.getByRole("button", { name: "Machine", exact: true }).click();
  for (const role of ["button", "textbox", "searchbox", "combobox", "checkbox"]) {
    await expect(page.getByRole(role, { name: /^$/ })).toHaveCount(0);
  }
});

test("the dialog checks its fields, and its link makes the same machine", async ({ vm, page }) => {
  await vm.console.waitFor("ready");
  await page.getByRole("button", { name: "Machine", exact: true }).click();
  const dialog = page.getByRole("dialog");
  await dialog.getByLabel("Memory").fill("9G");
  await dialog.getByRole("button", { name: "Start" }).click();
  await expect(dialog.getByRole("alert")).toContainText("too much");
  expect(await vm.state).toBe("running");

  await dialog.getByLabel("Memory").fill("192M");
  await dialog.getByRole("textbox", { name: "Disk 1" }).fill("mem:8M");
  await dialog.getByRole("button", { name: "Start" }).click();
  await expect(page).toHaveURL(/v=1&.*memory=192M&disk=mem%3A8M/);
  await page.reload();
  await expect.poll(() => ramSize(page)).toBe(192 * 2 ** 20);
  expect(await vm.inspect("storage/luns/0/sectorCount")).toBe(16384);
});

test("picked and dropped files boot without leaving the computer, and their names stay text", async ({ vm, page }) => {
  await vm.console.waitFor("ready");
  const uploads = [];
  page.on("request", (request) => request.method() !== "GET" && uploads.push(request.url()));
  await drop(page.locator(".plots"), { [MARKUP]: tinyGuest(print("dropped"), UNDEFINED_OPCODE) });
  const dialog = page.getByRole("dialog");
  await expect(dialog.getByRole("textbox", { name: "Kernel" })).toHaveValue(/^<img/);
  const [chooser] = await Promise.all([
    page.waitForEvent("filechooser"),
    dialog.getByRole("button", { name: "Choose a file: Disk 1" }).click(),
  ]);
  await chooser.setFiles({ name: `${MARKUP}.img`, mimeType: "", buffer: Buffer.alloc(2 ** 16) });
  await dialog.getByRole("button", { name: "Start" }).click();
  await expect(screen(page)).toContainText("dropped");
  await expect(page.locator(".banner")).toContainText(/triple fault/i);

  const tree = await openPanel(page, "Inspect");
  await tree.getByRole("searchbox").fill("onerror");
  await expect(tree).toContainText(`${MARKUP}.img`);
  await expect(page.locator("img[src=x]")).toHaveCount(0);
  expect(uploads).toEqual([]);

  await page.reload();
  await expect(page.getByRole("alert")).toContainText(`files that a link cannot carry (${MARKUP}`);
});

for (const [query, message] of [
  [{ memory: MARKUP }, `"${MARKUP}" is not a size`],
  [{ kernel: "missing", memory: "1G" }, "404"],
]) {
  test(`a bad link gives a message and the default machine: ${message}`, async ({ vm, page }) => {
    await page.goto(`${page.url()}&${new URLSearchParams(query)}`);
    await expect(page.getByRole("alert").filter({ hasText: "This is the default machine" })).toContainText(message);
    await expect(screen(page)).toContainText("ready");
    expect(await vm.inspect("memory/ramSize")).toBe(2 ** 27);
    await expect(page.locator("img[src=x]")).toHaveCount(0);
  });
}

test("a link asks before it loads anything from another origin", async ({ vm, page }) => {
  file("kernel", tinyGuest(print("foreign")));
  const other = await staticHost(folder, { headers: { "Access-Control-Allow-Origin": "*" } });
  const home = page.url();
  for (const query of [{ kernel: other.url.replace("http:", "") }, { disk: `memdiff:${other.url}disk` }]) {
    await page.goto(`${home}&${new URLSearchParams(query)}`);
    await expect(page.getByRole("dialog")).toContainText(other.url);
    await page.keyboard.press("Escape");
    await expect(screen(page)).toContainText("ready");
  }
  expect(other.requests).toEqual([]);

  await page.goto(`${home}&kernel=${other.url}kernel`);
  await page.getByRole("button", { name: "Load them" }).click();
  await expect(screen(page)).toContainText("foreign");
  expect(await vm.state).toBe("running");
  other.close();
});

test("a stuck worker shows as unresolved, and the page goes on", async ({ vm, page }) => {
  const worker = page.workers().find((each) => each.url().includes("vmm-worker"));
  await worker.evaluate(() => void setTimeout(() => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0)));
  const unresolved = { unresolved: expect.stringContaining("did not answer") };
  await expect.poll(() => vm.inspect("", { timeout: 100 })).toMatchObject({ machine: { state: "running" }, vmm: unresolved });
  expect(await vm.inspect("vmbus", { timeout: 100 })).toEqual(unresolved);
  await expect(await openPanel(page, "Inspect")).toContainText("unresolved");
});

test("progress shows while the files load", async ({ page, tabvisorServer }) => {
  let release;
  const held = new Promise((resolve) => (release = resolve));
  await page.route("**/vmlinuz*", (route) => held.then(() => route.continue()));
  await page.goto(`${tabvisorServer.url}?offline=0`);
  await expect(page.getByRole("progressbar")).toBeVisible();
  await expect(page.locator(".cover")).toContainText(/MiB of [\d.]+ MiB/);
  release();
  await expect(state(page)).toHaveText("Running");
});

test("a browser that lacks something is told what", async ({ page, tabvisorServer }) => {
  await page.addInitScript(() => delete Atomics.waitAsync);
  await page.goto(`${tabvisorServer.url}?offline=0`);
  await expect(page.getByRole("alert")).toContainText("This browser lacks Atomics.waitAsync");
});
