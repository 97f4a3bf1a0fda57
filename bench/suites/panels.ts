import { geometricMean, type Suite } from "../suite.ts";
import { DIGESTS } from "./busybox.ts";
import { benchFile, recordTimes } from "./scripted.ts";

const CLOSED = "workloads with no panel";
const OPEN = "workloads with all panels, tracing";

/** What the page's panels cost the guest. A time is the geometric mean over the workloads of workloads.sh. */
export const panels: Suite = {
  name: "panels",
  guest: "default",
  subjects: ["chromium"],
  workloads: ["all-panels"],

  async measure({ boot, record }) {
    for (const [metric, panel] of [
      [CLOSED, "none"],
      [OPEN, "all"],
    ] as const) {
      const shell = await boot({ trace: panel === "all" }, { query: `panel=${panel}` });
      await shell.put("workloads.sh", benchFile("workloads.sh"));
      const times: number[] = [];
      const workloads = Object.keys(DIGESTS);
      recordTimes(
        { workloads, record: (_, seconds) => times.push(seconds) },
        await shell.run(`busybox sh workloads.sh ${workloads.join(" ")}`),
        DIGESTS,
      );
      record(metric, geometricMean(times), "s");
      await shell.running.stop();
    }
  },

  targets: (median, subject) => [{ what: "all panels against none", value: median(subject, OPEN) / median(subject, CLOSED), atMost: 1.1 }],
};
