import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { MiB } from "../../src/base/size.ts";
import { machineOptions } from "../subject.ts";
import type { Suite } from "../suite.ts";

const BOOT = "another machine's cold boot";
const SAVE = "save";
const RESTORE = "restore";
const TO_COMMAND = "restore to the first command";
const BLACKOUT = "a busy guest's migration blackout";
const UNTRACKED = "writing memory, before a save";
const TRACKED = "writing memory, after a save";

type Measured = Record<"boot" | "save" | "restore" | "firstCommand" | "blackoutMs" | "untracked" | "tracked" | "size", number>;

/** Times saves, restores and migrations, inside the process or the page that holds the machines. */
export const snapshots: Suite = {
  name: "snapshots",
  guest: "default",
  subjects: ["node", "baseline", "chromium", "firefox"],
  workloads: ["save"],

  async measure({ boot, record }) {
    const { running } = await boot();
    const source = await readFile(join(import.meta.dirname, "../programs/snapshots.js"), "utf8");
    const result = (await running.measure!(source, machineOptions({ guest: "default" }))) as Measured;
    record(BOOT, result.boot, "ms");
    record(SAVE, result.save, "ms");
    record("a snapshot's size", result.size / MiB, "MiB");
    record(RESTORE, result.restore, "ms");
    record(TO_COMMAND, result.restore + result.firstCommand, "ms");
    record(BLACKOUT, result.blackoutMs, "ms");
    record(UNTRACKED, result.untracked, "ms");
    record(TRACKED, result.tracked, "ms");
  },

  targets: (median, subject) => [
    { what: "restore to the first command, against a cold boot", value: median(subject, TO_COMMAND) / median(subject, BOOT), atMost: 0.12 },
    {
      what: "blackout, against a save and a restore",
      value: median(subject, BLACKOUT) / (median(subject, SAVE) + median(subject, RESTORE)),
      atMost: 0.1,
    },
    { what: "writing memory once dirty tracking is off again", value: median(subject, TRACKED) / median(subject, UNTRACKED), atMost: 1.05 },
  ],
};
