import { setTimeout as sleep } from "node:timers/promises";
import { cpuSeconds, memoryUse } from "../processes.ts";
import type { Shell } from "../shell.ts";
import type { Suite, Turn } from "../suite.ts";
import { benchFile } from "./scripted.ts";

const COUNTS = [1, 2, 4];
const SETTLE_SECONDS = 5;
const IDLE_SECONDS = 10;

const label = (what: string, cpus: number): string => `${what}, ${cpus} ${cpus === 1 ? "processor" : "processors"}`;
const [JOBS, MAKE, MEMORY, IDLE] = ["two jobs", "make -j2", "host memory", "processor use when idle"];

/** The two share nothing but the kernel, and each takes some seconds. */
const JOB = "for pass in 1 2 3 4 5 6; do gzip -9 < text | sha256sum; done";
const TEXT = `awk 'BEGIN { s = 1; for (i = 0; i < 100000; i++) { s = (s * 16807) % 2147483647; printf "%d line %x of text\\n", s, i } }' > text`;
const MAKEFILE = "all: one two three four\none two three four: sample.c\n\tgcc -O1 -o $@ sample.c";

async function timeJobs(shell: Shell): Promise<number> {
  await shell.run(`${TEXT}; gzip -9 < text | sha256sum > expected`);
  const seconds = await shell.time(`(${JOB}) > first & (${JOB}) > second; wait`);
  await shell.run("sort -u first second | cmp - expected");
  return seconds;
}

async function recordCosts({ workloads, record }: Turn, { running }: Shell, cpus: number): Promise<void> {
  record(label(MEMORY, cpus), memoryUse(running.pid, cpus).other, "MiB");
  if (!workloads.includes("idle-processors")) return;
  await sleep(SETTLE_SECONDS * 1000);
  const before = cpuSeconds(running.pid);
  await sleep(IDLE_SECONDS * 1000);
  record(label(IDLE, cpus), (100 * (cpuSeconds(running.pid) - before)) / IDLE_SECONDS, "%");
}

/** What further processors gain, and what they cost, in the default guest. */
export const processors: Suite = {
  name: "processors",
  guest: "default",
  subjects: ["node", "chromium", "qemu"],
  workloads: ["two-jobs", "idle-processors"],

  async measure(turn) {
    for (const cpus of COUNTS) {
      const shell = await turn.boot({ cpus });
      turn.record(label("boot", cpus), shell.bootSeconds, "s");
      if (turn.workloads.includes("two-jobs")) turn.record(label(JOBS, cpus), await timeJobs(shell), "s");
      await recordCosts(turn, shell, cpus);
      await shell.stop();
    }
  },

  targets(median, subject) {
    const of = (what: string, cpus: number): number => median(subject, label(what, cpus));
    return [
      { what: "two jobs, speed of 2 processors against 1", value: of(JOBS, 1) / of(JOBS, 2), atLeast: 1.7 },
      { what: "two jobs, time of 4 processors against 2", value: of(JOBS, 4) / of(JOBS, 2), atMost: 1.3 },
      { what: "MiB for each further processor", value: (of(MEMORY, 4) - of(MEMORY, 1)) / 3, atMost: 120 },
      { what: "each further idle processor, % of a core", value: (of(IDLE, 4) - of(IDLE, 1)) / 3, atMost: 1 },
    ];
  },
};

/** A parallel build in the Debian guest. */
export const parallelMake: Suite = {
  name: "parallel-make",
  guest: "debian",
  subjects: ["node", "chromium", "qemu"],
  workloads: ["make"],
  onRequest: true,

  async measure(turn) {
    for (const cpus of turn.subject === "qemu" ? [2] : [2, 4]) {
      const shell = await turn.boot({ cpus });
      await shell.run("systemctl is-system-running --wait");
      await shell.put("sample.c", benchFile("programs/sample.c"));
      await shell.put("Makefile", MAKEFILE);
      turn.record(label(MAKE, cpus), await shell.time("make -s -j2"), "s");
      await shell.run("cmp one two && cmp one three && cmp one four && ./one > /dev/null");
      turn.record(label(MEMORY, cpus), memoryUse(shell.running.pid, cpus).other, "MiB");
      await shell.stop();
    }
  },

  targets(median, subject) {
    const of = (what: string, cpus: number): number => median(subject, label(what, cpus));
    return [
      { what: "make -j2 against QEMU", value: of(MAKE, 2) / median("qemu", label(MAKE, 2)), atMost: 1 },
      { what: "make -j2, time of 4 processors against 2", value: of(MAKE, 4) / of(MAKE, 2), atMost: 1.3 },
      { what: "MiB for each further processor", value: (of(MEMORY, 4) - of(MEMORY, 2)) / 2, atMost: 120 },
    ];
  },
};
