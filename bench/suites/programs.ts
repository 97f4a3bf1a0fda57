import { kernelHeaders } from "../../guest/testing/kernel-headers.ts";
import { SUBJECT_NAMES } from "../subject.ts";
import { geometricMean, type Suite } from "../suite.ts";
import { benchFile, commonTargets, ratiosToQemu, timeWorkloads } from "./scripted.ts";

const DIGESTS = { python: "9308ddb2", gcc: "3d9381ca", xz: "abf2aac7", kbuild: "b026324c", node: "dba812d0", sqlite: "16e3687c" };
const FILES = ["run.sh", "sample.py", "sample.c", "sample.js", "sample.sql"];

/** Real, dynamically linked programs, in the Debian guest. */
export const programs: Suite = {
  name: "programs",
  guest: "debian",
  subjects: SUBJECT_NAMES,
  workloads: Object.keys(DIGESTS),

  async measure(turn) {
    const isHost = turn.subject === "host";
    const shell = await turn.boot({ disks: [`${await kernelHeaders()},ro`] });
    if (!isHost) {
      await shell.run("systemctl is-system-running --wait");
      turn.record("boot to the end of systemd's start", (performance.now() - shell.running.startedAt) / 1000, "s");
      await shell.run("mkdir /headers && mount -r LABEL=headers /headers && ln -s /headers/usr/src/* /usr/src");
    }
    for (const name of FILES) await shell.put(name, benchFile(`programs/${name}`));
    for (const name of ["Kbuild", "divide.c"]) await shell.put(name, benchFile(`../docs/examples/module/${name}`));
    // The kernel's build tools need the guest's libraries.
    const workloads = turn.workloads.filter((name) => !isHost || name !== "kbuild");
    await timeWorkloads({ ...turn, workloads }, shell, "sh run.sh", DIGESTS);
  },

  targets(median, subject) {
    const mean = geometricMean(ratiosToQemu(median, subject, ["python", "gcc", "xz"]));
    return [
      { what: "geometric mean of Python, gcc and xz against QEMU", value: mean, atMost: 0.9 },
      ...commonTargets(median, subject, this.workloads),
    ];
  },
};
