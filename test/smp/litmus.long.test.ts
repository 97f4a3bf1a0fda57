import { describe } from "vitest";
import { ENGINES } from "../cpu/test-processor.ts";
import { ASSEMBLER } from "../system/assemble.ts";
import { litmusTests } from "./litmus.ts";

describe.each(ENGINES)("on the %s", ASSEMBLER, (cpu) => {
  describe("two processors in parallel", () => litmusTests({ cpus: 2, cpu }, 4_000_000));
  describe("four processors in parallel", () => litmusTests({ cpus: 4, cpu }, 2_000_000));
  describe("four processors that take turns", () => litmusTests({ cpus: 4, cpu, takeTurns: true }, 1_000_000));
});
