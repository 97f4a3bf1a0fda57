import { defineConfig } from "@playwright/test";

export default defineConfig({
  testDir: "e2e",
  // A machine keeps two cores busy.
  workers: 1,
  timeout: 120_000,
  expect: { timeout: 15_000 },
  forbidOnly: process.env.CI !== undefined,
  reporter: "list",
});
