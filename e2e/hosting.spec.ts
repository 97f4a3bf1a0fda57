// The static site, on a host that knows nothing of it.
import { join } from "node:path";
import { expect, test } from "tabvisor/playwright";
import { ROOT } from "../test/support/command.ts";
import { expectPrompt } from "./support/page.ts";
import { staticHost } from "./support/static-host.ts";

const SITE = join(ROOT, "dist");

test("under any path and with no headers, it boots within 25 MiB, and then with no network", async ({ page, context }) => {
  const host = await staticHost(SITE, { base: "/talks/2026/" });
  await page.goto(host.url);
  await expectPrompt(page);
  await expect(page.getByText("works offline")).toBeVisible();
  expect(host.bytesSent).toBeLessThanOrEqual(25 * 2 ** 20);
  expect(host.requests.filter((path) => !path.startsWith("/talks/2026/"))).toEqual([]);

  host.close();
  await page.close();
  await context.setOffline(true);
  const again = await context.newPage();
  await again.goto(`${host.url}?memory=256M`);
  await expectPrompt(again);
});

test("with no way to become isolated, it says what the host must send", async ({ page }) => {
  const host = await staticHost(SITE);
  await page.addInitScript(() => delete Navigator.prototype.serviceWorker);
  await page.goto(host.url);
  await expect(page.getByRole("alert")).toContainText("Cross-Origin-Embedder-Policy");
  host.close();
});
