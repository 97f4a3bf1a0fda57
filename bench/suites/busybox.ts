import { SUBJECT_NAMES } from "../subject.ts";
import { geometricMean, type Suite } from "../suite.ts";
import { benchFile, commonTargets, ratiosToQemu, timeWorkloads } from "./scripted.ts";

export const DIGESTS = {
  sha256: "897b9f7e",
  gzip: "f96df709",
  bzip2: "5d50679f",
  sort: "eeea769b",
  awk: "914b547c",
  shell: "a629ce12",
  fork: "905f2bb7",
  syscall: "30f2a2c9",
};

/** The eight workloads of workloads.sh, in the default guest. */
export const busybox: Suite = {
  name: "busybox",
  guest: "default",
  subjects: SUBJECT_NAMES,
  workloads: Object.keys(DIGESTS),

  async measure(turn) {
    const shell = await turn.boot();
    await shell.put("workloads.sh", benchFile("workloads.sh"));
    await timeWorkloads(turn, shell, "busybox sh workloads.sh", DIGESTS);
  },

  targets(median, subject) {
    const mean = geometricMean(ratiosToQemu(median, subject, this.workloads));
    return [{ what: "geometric mean against QEMU", value: mean, atMost: 0.55 }, ...commonTargets(median, subject, this.workloads)];
  },
};
