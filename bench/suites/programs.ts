import { SUBJECT_NAMES } from "../subject.ts";
import { geometricMean, type Suite } from "../suite.ts";
import { benchFile, memoryTarget, ratiosToQemu, recordMemory, recordTimes } from "./scripted.ts";

const DIGESTS = { python: "9308ddb2", gcc: "3d9381ca", xz: "abf2aac7" };

/** Real, dynamically linked programs, in the Debian guest. */
export const programs: Suite = {
  name: "programs",
  guest: "debian",
  subjects: SUBJECT_NAMES,
  workloads: Object.keys(DIGESTS),

  async measure(turn) {
    const shell = await turn.boot();
    if (turn.subject !== "host") {
      await shell.run("systemctl is-system-running --wait");
      turn.record("boot to the end of systemd's start", (performance.now() - shell.running.startedAt) / 1000, "s");
    }
    for (const name of ["run.sh", "sample.py", "sample.c"]) await shell.put(name, benchFile(`programs/${name}`));
    recordTimes(turn, await shell.run(`sh run.sh ${turn.workloads.join(" ")}`), DIGESTS);
    recordMemory(turn, shell);
  },

  targets(median, subject) {
    const mean = geometricMean(ratiosToQemu(median, subject, this.workloads));
    return [{ what: "geometric mean against QEMU", value: mean, atMost: 1.25 }, memoryTarget(median, subject)];
  },
};
