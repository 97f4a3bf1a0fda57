// The static site, on a host that knows nothing of it.
import { statSync } from "node:fs";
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

test("with no way to become isolated, it says what the host must send", async ({ page }) => {
  const host = await staticHost(SITE);
  await page.addInitScript(() => delete Navigator.prototype.serviceWorker);
  await page.goto(host.url);
  await expect(page.getByRole("alert")).toContainText("Cross-Origin-Embedder-Policy");
  host.close();
});
