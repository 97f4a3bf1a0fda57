import { defineConfig } from "@playwright/test";
import { TOOL_PATH } from "./scripts/system-packages.js";

process.env.PATH = TOOL_PATH;

export default defineConfig({
  testDir: "e2e",
  // A machine keeps two cores busy.
  workers: 1,
  // Only a failure takes this long, however busy the computer is.
  timeout: 300_000,
  expect: { timeout: 60_000 },
  forbidOnly: process.env.CI !== undefined,
  reporter: [["list"], ["./e2e/support/playwright-skips.ts"]],
});
