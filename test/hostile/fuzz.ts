// Plays targets by hand: `npm run fuzz -- vmbus storvsp --seed 7 --share 0.5`, or one round with `--round N`.

import { parseArgs } from "node:util";
import { QUICK_SHARE, runTarget, TARGETS } from "./run.ts";

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { seed: { type: "string", default: "0" }, share: { type: "string" }, round: { type: "string" } },
});
const share = Number(values.share ?? (values.round === undefined ? QUICK_SHARE : 0));

for (const name of positionals.length > 0 ? positionals : TARGETS) {
  const start = process.cpuUsage();
  try {
    const report = await runTarget(name, { share, seed: Number(values.seed), firstRound: Number(values.round ?? 0) });
    const { user, system } = process.cpuUsage(start);
    console.log(`${name}: ${((user + system) / 1e6).toFixed(1)} s of CPU, ${JSON.stringify(report)}`);
  } catch (error) {
    console.error((error as Error).message);
    process.exitCode = 1;
  }
}
