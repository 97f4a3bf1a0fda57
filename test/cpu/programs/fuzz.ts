// Runs random programs by hand: `npm run fuzz:jit -- --first 1000 --count 500`.

import { parseArgs } from "node:util";
import { instructionTable } from "../differential.ts";
import { ProgramTester } from "./compare.ts";

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    first: { type: "string", default: "0" },
    count: { type: "string", default: "300" },
    failures: { type: "string", default: "1" },
  },
});

const tester = new ProgramTester(instructionTable(), new RegExp(`^(${positionals.join("|") || ".*"})$`));
let failures = 0;
for (let i = 0; i < Number(values.count) && failures < Number(values.failures); i++) {
  const report = tester.test(Number(values.first) + i);
  if (!report) continue;
  console.log(report);
  failures++;
}
console.log(JSON.stringify({ ...tester.totals, failures }));
process.exitCode = failures > 0 ? 1 : 0;
