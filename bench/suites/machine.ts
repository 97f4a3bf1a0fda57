import { setTimeout as sleep } from "node:timers/promises";
import { cpuSeconds } from "../processes.ts";
import type { Suite } from "../suite.ts";

const BOOT = "boot to the first command";
const IDLE = "processor use when idle";
const ECHO = "a shell's answer while the guest is busy";

/** Time for the compilers and the guest's own start to die down. */
const SETTLE_SECONDS = 5;
const IDLE_SECONDS = 10;
const ECHOES = 21;

/** Measures how the default guest feels to a user: its boot, its cost when idle, and its shell's response. */
export const machine: Suite = {
  name: "machine",
  guest: "default",
  subjects: ["node", "v2", "baseline", "chromium", "firefox", "qemu"],
  workloads: ["boot", "idle", "echo"],

  async measure({ boot, workloads, record }) {
    const shell = await boot();
    record(BOOT, shell.bootSeconds, "s");
    if (workloads.includes("idle")) {
      await sleep(SETTLE_SECONDS * 1000);
      const before = cpuSeconds(shell.running.pid);
      await sleep(IDLE_SECONDS * 1000);
      record(IDLE, (100 * (cpuSeconds(shell.running.pid) - before)) / IDLE_SECONDS, "%");
    }
    if (workloads.includes("echo")) {
      await shell.run("while :; do :; done &");
      const times: number[] = [];
      while (times.length < ECHOES) times.push(await sleep(50).then(() => shell.time(":")));
      record(ECHO, 1000 * times.sort((a, b) => a - b)[ECHOES >> 1]!, "ms");
    }
  },

  targets: (median, subject) => [
    { what: "boot against QEMU", value: median(subject, BOOT) / median("qemu", BOOT), atMost: 0.75 },
    { what: "idle, % of a core", value: median(subject, IDLE), atMost: 3 },
  ],
};
