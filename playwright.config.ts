import { join } from "node:path";
import { defineConfig } from "@playwright/test";
import { TOOL_PATH } from "./scripts/system-packages.js";

process.env.PATH = TOOL_PATH;

/** Debian's own Firefox, which Playwright drives through WebDriver BiDi. Without DNS it reaches only this computer. */
const FIREFOX = {
  browserName: "firefox",
  channel: "moz-firefox",
  launchOptions: {
    executablePath: join(import.meta.dirname, "e2e/support/firefox.js"),
    firefoxUserPrefs: {
      "network.dns.disabled": true,
      "dom.storageManager.prompt.testing": true,
      "dom.storageManager.prompt.testing.allow": true,
    },
  },
} as const;

export default defineConfig({
  testDir: "e2e",
  // The tests make the pictures that they compare the screen with.
  snapshotDir: "test-results/pictures",
  // A machine keeps up to two cores busy, but most tests spend much of their time waiting.
  workers: 2,
  // Only a failure takes this long, however busy the computer is.
  timeout: 300_000,
  expect: { timeout: 60_000 },
  forbidOnly: process.env.CI !== undefined,
  // A test that is tagged @firefox runs in Firefox in every run, and in Chromium among the long tests.
  projects: [
    { name: "chromium", grepInvert: /@long|@firefox/ },
    { name: "firefox", grep: /@firefox/, use: FIREFOX },
    { name: "long chromium", grep: /@long|@firefox/ },
    { name: "long firefox", testMatch: /\/(storage|snapshots|work)\.spec/, grepInvert: /@firefox/, use: FIREFOX },
  ].filter(({ name }) => name.startsWith("long") === (process.env.TABVISOR_LONG !== undefined)),
  reporter: [["list"], ["./e2e/support/playwright-skips.ts"]],
});
