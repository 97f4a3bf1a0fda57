import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { memoryUse } from "../processes.ts";
import type { Suite } from "../suite.ts";

const MINUTES = 10;
/** The first minute fills the caches. The next two minutes are compared with the last two. */
const PARTS = { early: [1, 3], late: [MINUTES - 2, MINUTES] } as const;
const roundTime = (part: string): string => `a round, ${part}`;
const peak = (part: string): string => `peak host memory beside the guest's, ${part}`;

/** Runs a guest that never stops making new code, to show that the code cache stays bounded. */
export const newCode: Suite = {
  name: "new-code",
  guest: "default",
  subjects: ["node", "chromium"],
  workloads: ["generate"],
  onRequest: true,

  async measure({ boot, scratch, record }) {
    const program = join(scratch(), "new-code");
    const source = join(import.meta.dirname, "../programs/new-code.c");
    execFileSync("gcc", ["-O1", "-static", "-nostdlib", "-fno-stack-protector", "-o", program, source]);
    const shell = await boot();
    await shell.put("new-code.txt", readFileSync(program).toString("base64"));
    await shell.run("base64 -d new-code.txt > new-code && chmod +x new-code");

    const start = performance.now();
    const memory: { at: number; size: number }[] = [];
    const sampler = setInterval(() => memory.push({ at: performance.now(), size: memoryUse(shell.running.pid).other }), 2000);
    const lines = await shell.run(`timeout ${MINUTES * 60} ./new-code; [ $? = 143 ]`).finally(() => clearInterval(sampler));
    for (const [part, [from, to]] of Object.entries(PARTS)) {
      const isWithin = ({ at }: { at: number }): boolean => at >= start + from * 60_000 && at < start + to * 60_000;
      record(roundTime(part), ((to - from) * 60_000) / lines.filter(isWithin).length, "ms");
      record(peak(part), Math.max(...memory.filter(isWithin).map(({ size }) => size)), "MiB");
    }
  },

  targets: (median, subject) => [
    {
      what: "a late round against an early one",
      value: median(subject, roundTime("late")) / median(subject, roundTime("early")),
      atMost: 1.1,
    },
    { what: "late memory against early", value: median(subject, peak("late")) / median(subject, peak("early")), atMost: 1.1 },
  ],
};
