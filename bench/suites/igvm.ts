import { execFileSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { KiB, MiB, PAGE_SIZE } from "../../src/base/size.ts";
import { type IgvmHeader, nativeContext, writeIgvm } from "../../src/igvm.ts";
import type { Suite } from "../suite.ts";

const [SMALL, LARGE] = [20, 200];
const COMMANDS = { dump: ["igvm", "dump", "--json"], run: ["run", "--memory", "512M", "--igvm"] };
const TABVISOR = join(import.meta.dirname, "../../bin/tabvisor.js");
const REPORT_USAGE = "data:text/javascript,process.on('exit', () => console.error(JSON.stringify(process.resourceUsage())))";
/** In real mode: mov dx, 0x400; mov al, 0x34; out dx, al */
const POWER_OFF = Uint8Array.of(0xba, 0x00, 0x04, 0xb0, 0x34, 0xee);

/** Makes an IGVM file in which no two pages are neighbours, so the loader cannot handle a run of them at once. */
function scatteredFile(mebibytes: number): Uint8Array {
  const compatibilityMask = 1;
  const page = (gpa: number, data: Uint8Array): IgvmHeader => ({
    type: "pageData",
    compatibilityMask,
    gpa: BigInt(gpa),
    flags: [],
    dataType: "normal",
    data,
  });
  const cs = { selector: 0, base: 0n, limit: 0xffff, attributes: 0x9b };
  const headers: IgvmHeader[] = [
    { type: "supportedPlatform", compatibilityMask, platformType: "native", platformVersion: 1, highestVtl: 0, sharedGpaBoundary: 0n },
    page(PAGE_SIZE, POWER_OFF),
    ...Array.from({ length: (mebibytes * MiB) / PAGE_SIZE }, (_, index) =>
      page(MiB + 2 * index * PAGE_SIZE, new Uint8Array(new Uint32Array(PAGE_SIZE / 4).fill(index + 1).buffer)),
    ),
    { type: "vpContext", compatibilityMask, gpa: 0n, vpIndex: 0, data: nativeContext({ cs, rip: BigInt(PAGE_SIZE) }) },
  ];
  return writeIgvm({ version: 2, architecture: "x64", pageSize: PAGE_SIZE, headers });
}

const metric = (command: string, what: string, mebibytes: number): string => `igvm ${command}, ${mebibytes} MiB: ${what}`;

export const igvm: Suite = {
  name: "igvm",
  guest: "default",
  subjects: ["node"],
  workloads: ["igvm-size"],

  async measure({ scratch, record }) {
    const file = join(scratch(), "scattered.igvm");
    for (const mebibytes of [0, SMALL, LARGE]) {
      writeFileSync(file, scatteredFile(mebibytes));
      for (const [command, args] of Object.entries(COMMANDS)) {
        const report = execFileSync(
          "sh",
          ["-c", '"$@" 2>&1 >/dev/null', "sh", process.execPath, "--import", REPORT_USAGE, TABVISOR, ...args, file],
          { encoding: "utf8" },
        );
        const { userCPUTime, systemCPUTime, maxRSS } = JSON.parse(report.trimEnd().split("\n").at(-1)!) as NodeJS.ResourceUsage;
        record(metric(command, "processor time", mebibytes), (userCPUTime + systemCPUTime) / 1e6, "s");
        record(metric(command, "peak memory", mebibytes), (maxRSS * KiB) / MiB, "MiB");
      }
    }
  },

  targets: (median, subject) =>
    Object.keys(COMMANDS).flatMap((command) =>
      ["processor time", "peak memory"].map((what) => {
        const added = (mebibytes: number): number =>
          median(subject, metric(command, what, mebibytes)) - median(subject, metric(command, what, 0));
        return { what: `igvm ${command}: added ${what} for ten times the file`, value: added(LARGE) / added(SMALL), atMost: 13 };
      }),
    ),
};
