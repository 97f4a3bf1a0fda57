import type { GuestName } from "../src/guests/manifest.ts";
import type { Share } from "./rota.ts";
import type { Shell } from "./shell.ts";
import type { MachineSpec, SubjectName } from "./subject.ts";

export type Unit = "s" | "ms" | "MiB" | "MiB/s" | "%";

/** One subject's turn in one round. */
export interface Turn {
  subject: SubjectName;
  /** Those of the suite's workloads that were asked for. */
  workloads: readonly string[];
  /** Starts a cold machine with the suite's guest, which is stopped when the turn ends. `options` are tabvisor's. */
  boot(options?: Record<string, unknown>, extras?: Pick<MachineSpec, "query" | "env" | "qemuCpu">): Promise<Shell>;
  share: Share;
  /** An empty folder, which lasts as long as the turn. */
  scratch(): string;
  record(metric: string, value: number, unit: Unit): void;
}

/** The median of a metric, or NaN if it was not measured. */
export type Medians = (subject: SubjectName, metric: string) => number;

export interface Target {
  what: string;
  /** A target whose value is NaN is left out. */
  value: number;
  atMost?: number;
  atLeast?: number;
}

export interface Suite {
  name: string;
  guest: GuestName;
  subjects: readonly SubjectName[];
  workloads: readonly string[];
  /** True for a suite that takes so long that it runs only when it is named. */
  onRequest?: boolean;
  /** Throws if a result is wrong. */
  measure(turn: Turn): Promise<void>;
  /** Lists the suite's targets. It is called once for each of Node and the browsers. */
  targets(median: Medians, subject: SubjectName): Target[];
}

export function medianOf(values: readonly number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  return ((sorted[(sorted.length - 1) >> 1] ?? NaN) + (sorted[sorted.length >> 1] ?? NaN)) / 2;
}

export function geometricMean(values: readonly number[]): number {
  return Math.exp(values.reduce((sum, value) => sum + Math.log(value), 0) / values.length);
}
