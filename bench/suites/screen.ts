import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { cpuSeconds } from "../processes.ts";
import { medianOf, type Suite } from "../suite.ts";

const IDLE = "an idle desktop";
const KEY = "from a key to the screen";
const FRAME = "a frame of a moving window";
const SETTLE_SECONDS = 15;
const IDLE_SECONDS = 10;

/** How the desktop guest feels on the page, at 1280 by 720. */
export const screen: Suite = {
  name: "screen",
  guest: "desktop",
  subjects: ["chromium"],
  workloads: ["desktop-idle", "desktop-key", "desktop-drag"],
  onRequest: true,

  async measure({ boot, workloads, record }) {
    const { running } = await boot({ video: "1280x720" }, { query: "panel=none" });
    const source = await readFile(join(import.meta.dirname, "../programs/screen.js"), "utf8");
    await running.measure!(source, "desktop");
    await sleep(SETTLE_SECONDS * 1000);
    if (workloads.includes("desktop-idle")) {
      const before = cpuSeconds(running.pid);
      await sleep(IDLE_SECONDS * 1000);
      record(IDLE, (100 * (cpuSeconds(running.pid) - before)) / IDLE_SECONDS, "%");
    }
    if (workloads.includes("desktop-key")) record(KEY, medianOf((await running.measure!(source, "keys")) as number[]), "ms");
    if (workloads.includes("desktop-drag")) record(FRAME, 1000 / ((await running.measure!(source, "drag")) as number), "ms");
  },

  targets: (median, subject) => [
    { what: "idle desktop, % of a core", value: median(subject, IDLE), atMost: 5 },
    { what: "a key shows, in ms", value: median(subject, KEY), atMost: 50 },
    { what: "frames a second of a moving window", value: 1000 / median(subject, FRAME), atLeast: 30 },
  ],
};
