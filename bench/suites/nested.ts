import { runRound } from "../rota.ts";
import type { Shell } from "../shell.ts";
import { CMDLINE } from "../subject.ts";
import { geometricMean, type Suite, type Turn } from "../suite.ts";
import { DIGESTS } from "./busybox.ts";
import { benchFile, recordTimes } from "./scripted.ts";

const MACHINE = { memory: "1G" };

async function bootChild({ boot, record }: Turn): Promise<Shell> {
  const shell = await boot(MACHINE);
  await shell.put("in-child.sh", benchFile("programs/in-child.sh"));
  record("the child's boot", await shell.time(`. ./in-child.sh; start_child -smp 1 -m 512 -append "${CMDLINE} quiet"`), "s");
  return shell;
}

/**
 * The workloads of workloads.sh in three machines, side by side: in the mshv guest, in its child, and in a machine that is not nested.
 * The last runs the child's kernel and root.
 */
export const nested: Suite = {
  name: "nested",
  guest: "mshv",
  subjects: ["node", "chromium"],
  workloads: Object.keys(DIGESTS).map((name) => `child-${name}`),
  onRequest: true,

  async measure(turn) {
    const workloads = turn.workloads.map((name) => name.replace("child-", ""));
    const command = `busybox sh workloads.sh ${workloads.join(" ")}`;
    const shells = { parent: await turn.boot(MACHINE), plain: await turn.boot({ guest: "default" }), child: await bootChild(turn) };
    for (const shell of Object.values(shells)) await shell.put("workloads.sh", benchFile("workloads.sh"));
    await shells.child.run("copy_to_child workloads.sh");
    await runRound(
      Object.entries(shells).map(([place, shell]) => async (share) => {
        const { lines } = await share(shell, place === "child" ? `in_child "${command}"` : command);
        recordTimes({ workloads, record: (name, ...rest) => turn.record(`${name}, ${place}`, ...rest) }, lines, DIGESTS);
      }),
    );
  },

  targets(median, subject) {
    const against = (place: string): number[] =>
      Object.keys(DIGESTS).map((name) => median(subject, `${name}, child`) / median(subject, `${name}, ${place}`));
    return [
      { what: "child against parent, geometric mean", value: geometricMean(against("parent")), atMost: 1.5 },
      { what: "child against the same guest in a plain machine, worst workload", value: Math.max(...against("plain")), atMost: 1.5 },
    ];
  },
};
