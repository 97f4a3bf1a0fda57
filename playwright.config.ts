import { defineConfig } from "@playwright/test";

export default defineConfig({
  testDir: "e2e",
  // A machine keeps two cores busy.
  workers: 1,
  // Only a failure takes this long, however busy the computer is.
  timeout: 300_000,
  expect: { timeout: 60_000 },
  forbidOnly: process.env.CI !== undefined,
  reporter: "list",
});
