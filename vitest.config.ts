import { defineConfig } from "vitest/config";

export default defineConfig({
  test: {
    include: ["{src,guest,test,bench}/**/*.test.ts"],
    exclude: ["**/*.long.test.ts"],
    testTimeout: 120_000,
    hookTimeout: 120_000,
  },
});
