// The static site, on a host that knows nothing of it.
import { appendFileSync, cpSync, statSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "tabvisor/playwright";
import { ROOT } from "../test/support/command.ts";
import { expectPrompt } from "./support/page.ts";
import { staticHost } from "./support/static-host.ts";
import { playWholeTour } from "./support/tour.ts";

const SITE = join(ROOT, "dist");

test("under any path and with no headers, it boots within 25 MiB, and then plays the tour with no network", async ({ page, context }) => {
  test.slow();
  const host = await staticHost(SITE, { base: "/talks/2026/" });
  await page.goto(host.url);
  await expectPrompt(page);
  await expect(page.getByText("works offline")).toBeVisible();
  await page.keyboard.press("Alt+Shift+P");
  await expect(page.getByText("works offline")).toBeVisible();
  await page.keyboard.press("Alt+Shift+P");
  await page.waitForFunction("!document.fullscreenElement");
  await page.setViewportSize({ width: 390, height: 844 });
  await expect(page.getByText("works offline")).toBeInViewport();
  // The tour's disk follows the prompt.
  expect(host.requests.findLast((path) => path.includes("/guest/"))).toContain("secure-boot.bin");
  expect(host.bytesSent - statSync(join(SITE, "guest/default/secure-boot.bin")).size).toBeLessThanOrEqual(25 * 2 ** 20);
  expect(host.requests.filter((path) => !path.startsWith("/talks/2026/"))).toEqual([]);

  host.close();
  await page.close();
  await context.setOffline(true);
  const offline = await context.newPage();
  await offline.goto(host.url);
  await playWholeTour(offline);
});

test("a newer service worker takes over only when a page has started its machine", async ({ page }, { outputDir }) => {
  cpSync(SITE, outputDir, { recursive: true });
  const host = await staticHost(outputDir);
  const isWaiting = () => page.evaluate(async () => (await navigator.serviceWorker.ready).waiting !== null);
  await page.goto(host.url);
  await expect(page.getByText("works offline")).toBeVisible();

  appendFileSync(join(outputDir, "service-worker.js"), "// newer");
  await page.evaluate(async () => void (await (await navigator.serviceWorker.ready).update()));
  await expect.poll(isWaiting).toBe(true);
  await page.addInitScript(() =>
    navigator.serviceWorker.addEventListener("controllerchange", () => (window.startedAtChange = window.tabvisor !== undefined)),
  );
  await page.reload();
  await expect(page.getByText("works offline")).toBeVisible();
  expect(await page.evaluate(() => window.startedAtChange)).toBe(true);
  host.close();
});

test("with no way to become isolated, it says what the host must send", async ({ page }) => {
  const host = await staticHost(SITE);
  await page.addInitScript(() => delete Navigator.prototype.serviceWorker);
  await page.goto(host.url);
  await expect(page.getByRole("alert")).toContainText("Cross-Origin-Embedder-Policy");
  host.close();
});
