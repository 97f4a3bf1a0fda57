import { existsSync, mkdirSync, readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { expect } from "@playwright/test";

/** Firefox does not tell Playwright of its downloads, so each worker has it save them in a folder of its own. */
export const FIREFOX_DOWNLOADS = join(import.meta.dirname, `../../test-results/downloads-${process.pid}`);

/** Does something that downloads one file, and gives that file's path. */
export async function downloaded(page, action): Promise<string> {
  if (page.context().browser().browserType().name() === "chromium")
    return (await Promise.all([page.waitForEvent("download"), action()]))[0].path();
  mkdirSync(FIREFOX_DOWNLOADS, { recursive: true });
  const before = readdirSync(FIREFOX_DOWNLOADS);
  await action();
  const added = () => readdirSync(FIREFOX_DOWNLOADS).flatMap((name) => (before.includes(name) ? [] : join(FIREFOX_DOWNLOADS, name)));
  const isWhole = (path) => !path.endsWith(".part") && existsSync(path) && statSync(path).size > 0;
  await expect.poll(() => added().map(isWhole)).toEqual([true]);
  return added()[0];
}
