// Helpers for the suites that run a script which prints "@@start NAME" and "@@end NAME DIGEST".
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { memoryUse } from "../processes.ts";
import type { Line, Shell } from "../shell.ts";
import type { SubjectName } from "../subject.ts";
import type { Medians, Target, Turn } from "../suite.ts";

const OVERHEAD = "host memory beside the guest's";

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

export function recordMemory({ subject, record }: Turn, shell: Shell): void {
  if (subject === "host") return;
  const { guest, other } = memoryUse(shell.running.pid);
  record("guest RAM touched", guest, "MiB");
  record(OVERHEAD, other, "MiB");
}

export function ratiosToQemu(median: Medians, subject: SubjectName, workloads: readonly string[]): number[] {
  return workloads.map((name) => median(subject, name) / median("qemu", name));
}

export function memoryTarget(median: Medians, subject: SubjectName): Target {
  return { what: `${OVERHEAD}, MiB`, value: median(subject, OVERHEAD), atMost: 400 };
}
