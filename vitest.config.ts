import { availableParallelism } from "node:os";
import { defineConfig } from "vitest/config";
import { TOOL_PATH } from "./scripts/system-packages.js";
import { SkipReporter } from "./test/support/vitest-skips.ts";

process.env.PATH = TOOL_PATH;

const FOLDERS = "{src,guest,test,bench,web}";
const LONG_TESTS = "**/*.long.test.ts";
/** Many tests spend their time waiting, so even two cores get two files at a time. */
const WORKERS = Math.max(2, availableParallelism() - 1);

// `--mode long` runs the long tests, and only those.
export default defineConfig(({ mode }) => ({
  test: {
    reporters: ["default", new SkipReporter()],
    ...(mode === "long"
      ? { include: [`${FOLDERS}/${LONG_TESTS}`], fileParallelism: false, testTimeout: 1_800_000, hookTimeout: 1_800_000 }
      : { include: [`${FOLDERS}/**/*.test.ts`], exclude: [LONG_TESTS], testTimeout: 120_000, hookTimeout: 120_000, maxWorkers: WORKERS }),
  },
}));
