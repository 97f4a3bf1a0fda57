// Runs the differential test by hand: `npm run difftest -- add 'cvt.*' --cases 5000`.

import { parseArgs } from "node:util";
import { Differential, instructionTable, summarize } from "./differential.ts";
import { hostWarning } from "./native/host-processor.ts";

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    cases: { type: "string", default: "100" },
    translated: { type: "string", default: "10" },
    seed: { type: "string", default: "1" },
    show: { type: "string", default: "1" },
    grep: { type: "string", default: "" },
  },
});

const pattern = new RegExp(`^(${positionals.join("|") || ".*"})$`);
const rows = instructionTable().filter(({ mnemonic }) => pattern.test(mnemonic));
if (rows.length === 0) throw new Error(`no mnemonic matches ${pattern}`);
if (hostWarning) console.warn(hostWarning);

const result = new Differential().run(rows, {
  seed: Number(values.seed),
  cases: Number(values.cases),
  translated: Number(values.translated),
});
const failures = result.failures.filter(({ report }) => new RegExp(values.grep).test(report));
console.log(summarize({ ...result, failures }, Number(values.show)));
console.log(
  `${rows.length} forms, ${result.cases} cases (${result.onHost} on the host, ${result.completed} without a fault), ${result.failures.length} failures`,
);
process.exitCode = result.failures.length > 0 ? 1 : 0;
