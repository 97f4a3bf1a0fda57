import { SUBJECT_NAMES, type SubjectName } from "./subject.ts";
import { geometricMean, medianOf, type Suite, type Target, type Unit } from "./suite.ts";

const TABVISOR = ["node", "chromium", "firefox"] as const;

interface Metric {
  unit: Unit;
  samples: Partial<Record<SubjectName, number[]>>;
}

function show(value: number, suffix = ""): string {
  return Number.isFinite(value) ? value.toFixed(value >= 100 ? 0 : value >= 10 ? 1 : 2) + suffix : "";
}

function markdownTable([header = [], ...rows]: string[][]): string {
  const widths = header.map((_, column) => Math.max(3, ...[header, ...rows].map((row) => row[column]!.length)));
  const line = (cells: string[]): string =>
    `| ${cells.map((cell, column) => (column === 0 ? cell.padEnd(widths[0]!) : cell.padStart(widths[column]!))).join(" | ")} |`;
  const rule = widths.map((width, column) => "-".repeat(width - 1) + (column === 0 ? "-" : ":"));
  return [header, rule, ...rows].map(line).join("\n");
}

/** What one suite has measured. */
export class Results {
  readonly suite: Suite;
  readonly metrics = new Map<string, Metric>();

  constructor(suite: Suite) {
    this.suite = suite;
  }

  record(subject: SubjectName, name: string, value: number, unit: Unit): void {
    const metric = this.metrics.get(name) ?? { unit, samples: {} };
    this.metrics.set(name, metric);
    (metric.samples[subject] ??= []).push(value);
  }

  median(subject: SubjectName, name: string): number {
    return medianOf(this.metrics.get(name)?.samples[subject] ?? []);
  }

  targets(): (Target & { subject: SubjectName; met: boolean })[] {
    return TABVISOR.flatMap((subject) =>
      this.suite
        .targets((...args) => this.median(...args), subject)
        .filter(({ value }) => !Number.isNaN(value))
        .map((target) => ({
          ...target,
          subject,
          met: target.value <= (target.atMost ?? Infinity) && target.value >= (target.atLeast ?? 0),
        })),
    );
  }

  /** Medians and ratios as a Markdown table, and then the targets. */
  format(): string {
    const subjects = SUBJECT_NAMES.filter((subject) => [...this.metrics.values()].some(({ samples }) => samples[subject]));
    const pairs = [
      ["node", "baseline"] as const,
      ["node", "v2"] as const,
      ...TABVISOR.map((subject) => [subject, "qemu"] as const),
      ["qemu", "host"] as const,
    ].filter((pair) => pair.every((subject) => subjects.includes(subject)));
    const row = (label: string, names: readonly string[], withRatios: boolean): string[] => [
      label,
      ...subjects.map((subject) => show(this.#typical(subject, names))),
      ...pairs.map(([over, under]) => (withRatios ? this.#ratio(over, under, names) : "")),
    ];
    const rows = [...this.metrics].map(([name, { unit }]) => row(`${name}, ${unit}`, [name], unit.endsWith("s")));
    const timed = this.suite.workloads.filter((name) => this.metrics.has(name));
    if (timed.length > 1) rows.push(row(`geometric mean, ${this.metrics.get(timed[0]!)!.unit}`, timed, true));
    const verdicts = this.targets().map(({ met, subject, what, value, atMost, atLeast }) => {
      const bound = atMost === undefined ? `at least ${atLeast}` : `at most ${atMost}`;
      return `- ${met ? "met" : "MISSED"}: ${subject}, ${what}: ${show(value)} (${bound})`;
    });
    const header = [this.suite.name, ...subjects, ...pairs.map((pair) => pair.join(" / "))];
    return [markdownTable([header, ...rows]), verdicts.join("\n")].filter(Boolean).join("\n\n");
  }

  #typical(subject: SubjectName, names: readonly string[]): number {
    return geometricMean(names.map((name) => this.median(subject, name)));
  }

  /** The ratio of the medians, and then the lowest and the highest ratio of a single round. */
  #ratio(over: SubjectName, under: SubjectName, names: readonly string[]): string {
    const samples = (subject: SubjectName, name: string): number[] => this.metrics.get(name)!.samples[subject] ?? [];
    const inRound = (round: number): number =>
      geometricMean(names.map((name) => samples(over, name)[round]! / samples(under, name)[round]!));
    const rounds = samples(over, names[0]!)
      .map((_, round) => inRound(round))
      .filter(Number.isFinite);
    const spread = rounds.length > 1 ? ` (${show(Math.min(...rounds))}–${show(Math.max(...rounds))})` : "";
    return show(this.#typical(over, names) / this.#typical(under, names), "×") + spread;
  }
}
