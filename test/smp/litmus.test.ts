import { describe } from "vitest";
import { ASSEMBLER } from "../system/assemble.ts";
import { litmusTests } from "./litmus.ts";

describe("two processors in parallel", ASSEMBLER, () => litmusTests({ cpus: 2, cpu: "jit" }, 50_000));
describe("four processors that take turns", ASSEMBLER, () => litmusTests({ cpus: 4, cpu: "jit", takeTurns: true }, 2000));
