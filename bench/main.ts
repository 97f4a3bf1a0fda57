import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { availableParallelism, cpus, tmpdir } from "node:os";
import { join } from "node:path";
import { InvalidArgumentError, program } from "commander";
import { errorMessage } from "../src/base/errors.ts";
import { Chromium } from "./browsers/chromium.ts";
import { Firefox } from "./browsers/firefox.ts";
import { Results } from "./results.ts";
import { runRound, type Share } from "./rota.ts";
import { Shell } from "./shell.ts";
import { type Start, SUBJECT_NAMES, type SubjectName } from "./subject.ts";
import { startHost } from "./subjects/host.ts";
import { nodeSubject } from "./subjects/node.ts";
import { pageSubject } from "./subjects/page.ts";
import { startQemu } from "./subjects/qemu.ts";
import type { Suite } from "./suite.ts";
import { SUITES } from "./suites/index.ts";

interface Flags {
  subjects: SubjectName[];
  baseline?: string;
  rounds: number;
  cpu?: string;
  inspect?: string;
  nodeFlags?: string;
  json?: string;
  check?: boolean;
}

const ROOT = join(import.meta.dirname, "..");

function parseSubjects(text: string): SubjectName[] {
  return text.split(",").map((name) => {
    const known = SUBJECT_NAMES.find((each) => each === name.trim());
    if (!known) throw new InvalidArgumentError(`The subjects are ${SUBJECT_NAMES.join(", ")}.`);
    return known;
  });
}

function parseRounds(text: string): number {
  if (!/^[1-9]\d*$/.test(text)) throw new InvalidArgumentError("It is a whole number from 1.");
  return Number(text);
}

/** The workloads of a suite that the command line asks for. */
function chosen(suite: Suite, names: string[]): readonly string[] {
  return (names.length === 0 && !suite.onRequest) || names.includes(suite.name)
    ? suite.workloads
    : suite.workloads.filter((name) => names.includes(name));
}

function build(...args: string[]): void {
  execFileSync(process.execPath, args, { cwd: ROOT, stdio: ["ignore", 2, 2] });
}

async function takeTurn(results: Results, subject: SubjectName, workloads: readonly string[], flags: Flags, share: Share): Promise<void> {
  const inNode = (checkout = ROOT): Start => nodeSubject(checkout, flags.nodeFlags?.split(/\s+/) ?? []);
  const start = {
    node: inNode(),
    v2: inNode(),
    baseline: inNode(flags.baseline),
    chromium: pageSubject(() => new Chromium()),
    firefox: pageSubject(() => new Firefox()),
    qemu: startQemu,
    host: startHost,
  }[subject];
  const common = { cpu: flags.cpu, ...(subject === "v2" && { cpuModel: "v2" }) };
  const [shells, folders] = [[] as Shell[], [] as string[]];
  try {
    await results.suite.measure({
      subject,
      workloads,
      share,
      async boot(options, extras) {
        shells.push(await Shell.open(start, { guest: results.suite.guest, options: { ...common, ...options }, ...extras }));
        return shells.at(-1)!;
      },
      scratch() {
        folders.push(mkdtempSync(join(tmpdir(), "tabvisor-bench-")));
        return folders.at(-1)!;
      },
      record: (metric, value, unit) => results.record(subject, metric, value, unit),
    });
    for (const { running } of shells.filter(({ isStopped }) => !isStopped)) {
      if (flags.inspect !== undefined && running.inspect) console.error(JSON.stringify(await running.inspect(flags.inspect), null, 2));
    }
  } finally {
    for (const shell of shells) await shell.stop();
    for (const folder of folders) rmSync(folder, { recursive: true, force: true });
  }
}

async function runSuite(suite: Suite, workloads: readonly string[], flags: Flags): Promise<Results> {
  const results = new Results(suite);
  const subjects = suite.subjects.filter((subject) =>
    subject === "baseline" ? flags.baseline !== undefined : flags.subjects.includes(subject),
  );
  if (subjects.some((subject) => subject !== "host")) build("--import", "tsx", "guest/build.ts", suite.guest);
  for (let round = 0; round < flags.rounds; round++) {
    // Each round starts with another subject, so that none always follows the same one.
    const turns = subjects.map((_, index) => async (share: Share): Promise<void> => {
      const subject = subjects[(index + round) % subjects.length]!;
      console.error(`${suite.name}, round ${round + 1} of ${flags.rounds}: ${subject}`);
      await takeTurn(results, subject, workloads, flags, share).catch((error: Error) => {
        console.error(`FAILED: ${error.message}`);
        process.exitCode = 1;
      });
    });
    await runRound(turns);
  }
  return results;
}

async function bench(names: string[], flags: Flags): Promise<void> {
  const unknown = names.find((name) => SUITES.every((suite) => chosen(suite, [name]).length === 0));
  if (unknown !== undefined) program.error(`There is no suite or workload "${unknown}". --help lists them.`);
  const needs = (subject: SubjectName): string[] => (subject === "chromium" || subject === "firefox" ? ["site"] : []);
  build("scripts/set-up.js", "guest", "lib", ...flags.subjects.flatMap(needs));

  const machine = `${cpus()[0]?.model}, ${availableParallelism()} cores, Node ${process.versions.node}`;
  console.log(`${machine}. Medians of ${flags.rounds} ${flags.rounds === 1 ? "round" : "rounds"}.`);
  const all: Results[] = [];
  for (const suite of SUITES.filter((each) => chosen(each, names).length > 0)) {
    try {
      all.push(await runSuite(suite, chosen(suite, names), flags));
      if (all.at(-1)!.metrics.size > 0) console.log(`\n${all.at(-1)!.format()}`);
    } catch (error) {
      console.error(`FAILED: the ${suite.name} suite cannot run: ${errorMessage(error)}`);
      process.exitCode = 1;
    }
  }
  const suites = all.map((results) => [results.suite.name, { metrics: Object.fromEntries(results.metrics), targets: results.targets() }]);
  if (flags.json) writeFileSync(flags.json, JSON.stringify({ machine, suites: Object.fromEntries(suites) }, null, 2));
  if (flags.check && all.some((results) => results.targets().some(({ met }) => !met))) process.exitCode = 1;
}

await program
  .name("npm run bench --")
  .description("Times tabvisor against QEMU and the host. Every turn starts a cold machine, and subjects take turns.")
  .argument("[names...]", "suites or single workloads (default: all)")
  .option("-s, --subjects <list>", `some of ${SUBJECT_NAMES.join(",")}`, parseSubjects, ["node", "chromium", "qemu", "host"])
  .option("--baseline <checkout>", "also time this other checkout in Node, which must be built and have the guests")
  .option("-r, --rounds <count>", "how many times to measure each", parseRounds, 3)
  .option("--cpu <kind>", "tabvisor's processor: jit or interpreter")
  .option("--inspect <path>", "print this part of tabvisor's inspect tree after each turn")
  .option("--node-flags <flags>", "for the process that holds tabvisor, such as --cpu-prof")
  .option("--json <file>", "also write every sample to this file")
  .option("--check", "fail if a target is missed, and not only if a result is wrong")
  .addHelpText("after", `\nSuites:\n${SUITES.map(({ name, workloads }) => `  ${name}: ${workloads.join(" ")}`).join("\n")}`)
  .action(bench)
  .parseAsync();
