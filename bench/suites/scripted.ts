// Helpers for the suites that run a script which prints "@@start NAME" and "@@end NAME DIGEST".
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { memoryUse } from "../processes.ts";
import type { Line, Shell } from "../shell.ts";
import type { SubjectName } from "../subject.ts";
import type { Medians, Target, Turn } from "../suite.ts";

const PEAK = "host memory beside the guest's, at its peak";

export function benchFile(path: string): string {
  return readFileSync(join(import.meta.dirname, "..", path), "utf8");
}

/** Checks each workload's digest, and records its time. */
export function recordTimes(
  { workloads, record }: Pick<Turn, "workloads" | "record">,
  lines: Line[],
  digests: Record<string, string>,
): void {
  for (const name of workloads) {
    const start = lines.find(({ text }) => text === `@@start ${name}`);
    const end = lines.find(({ text }) => text.startsWith(`@@end ${name} `));
    if (!start || end?.text !== `@@end ${name} ${digests[name]}`) {
      throw new Error(`${name} should have the digest ${digests[name]}:\n${lines.map(({ text }) => text).join("\n")}`);
    }
    record(name, (end.at - start.at) / 1000, "s");
  }
}

/** Runs a script's workloads side by side with the other subjects'. Their names follow `command`. */
export async function timeWorkloads(turn: Turn, shell: Shell, command: string, digests: Record<string, string>): Promise<void> {
  const { lines, peakMemory } = await turn.share(shell, `${command} ${turn.workloads.join(" ")}`);
  recordTimes(turn, lines, digests);
  if (turn.subject === "host") return;
  turn.record("guest RAM touched", memoryUse(shell.running.pid).guest, "MiB");
  turn.record(PEAK, peakMemory, "MiB");
}

export function ratiosToQemu(median: Medians, subject: SubjectName, workloads: readonly string[]): number[] {
  return workloads.map((name) => median(subject, name) / median("qemu", name));
}

/** The targets of every suite whose workloads need only x86-64-v2. */
export function commonTargets(median: Medians, subject: SubjectName, workloads: readonly string[]): Target[] {
  const againstV2 = workloads.map((name) => (subject === "node" ? median(subject, name) / median("v2", name) : NaN));
  return [
    { what: "worst workload against QEMU", value: Math.max(...ratiosToQemu(median, subject, workloads)), atMost: 1 },
    { what: "worst workload against v2", value: Math.max(...againstV2), atMost: 1.05 },
    { what: `${PEAK}, MiB`, value: median(subject, PEAK), atMost: 400 },
  ];
}
