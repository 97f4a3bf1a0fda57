import { describe, expect, test } from "vitest";
import { Differential, instructionTable, summarize } from "./differential.ts";
import { isVex } from "./encoder.ts";
import { hostFeatures, hostHasSegments, hostWarning, noHost } from "./native/host-processor.ts";

const table = instructionTable();
const differential = new Differential();

if (hostWarning) console.warn(hostWarning);

/** The table in parts, so that a failure in one family does not hide the others. */
const families = {
  x87: table.filter(({ encoding }) => /^D[8-F]/.test(encoding)),
  vector: table.filter((row) => /\b[VWUPQN][a-z]?\b/.test(row.operands) && !isVex(row)),
  VEX: table.filter(isVex),
};
const rest = table.filter((row) => !Object.values(families).some((rows) => rows.includes(row)));

describe(noHost ? "the JIT agrees with the interpreter" : "the interpreter and the JIT agree with the host's processor", () => {
  test.each(Object.entries({ "integer and system": rest, ...families }))("on every %s form", (_, rows) => {
    const result = differential.run(rows, { seed: 1, cases: 30, translated: 4 });
    expect(summarize(result)).toBe("");
    // A generator whose cases all faulted would prove nothing.
    expect(result.completed / result.cases).toBeGreaterThan(0.6);
    if (!noHost && hostFeatures.has("avx2")) expect(result.onHost / result.cases).toBeGreaterThan(hostHasSegments ? 0.9 : 0.4);
  });

  // Each seed has a case whose product is exact and denormal.
  test.each([101, 109])("on logarithms that underflow, with seed %i", (seed) => {
    const rows = table.filter(({ mnemonic }) => mnemonic.startsWith("fyl2x"));
    expect(summarize(differential.run(rows, { seed, cases: 130, translated: 0 }))).toBe("");
  });
});
