import { describe } from "vitest";
import { ASSEMBLER } from "../system/assemble.ts";
import { deviceRaces } from "./device-races.ts";
import { litmusTests } from "./litmus.ts";
import { Rig } from "./rig.ts";

describe("two processors in parallel", ASSEMBLER, () => litmusTests({ cpus: 2, cpu: "jit" }, 50_000));
describe("four processors that take turns", ASSEMBLER, () => litmusTests({ cpus: 4, cpu: "jit", takeTurns: true }, 2000));
describe("one processor", ASSEMBLER, () => deviceRaces(Rig.shared({ cpus: 1, cpu: "jit" }), 1, 50_000));
