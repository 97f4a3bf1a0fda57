// Failures that the user injects into the hypercalls of the machine's own partition.
import { AREA_FAULT_COUNT, AREA_FAULT_RULES, MAX_FAULT_RULES } from "../../abi/nested.ts";
import { ConfigError } from "../../base/errors.ts";
import type { AtomicWords } from "../atomic-words.ts";

/** The value of `times` for a rule that never ends. */
export const ALWAYS = 0xffff_ffff;

export interface FaultRule {
  readonly code: number;
  readonly status: number;
  /** How many more calls go through first. */
  readonly after: number;
  /** How many more calls fail. */
  readonly times: number;
  /** How many have failed. */
  readonly hits: number;
}

const FIELDS = ["code", "status", "after", "times", "hits"] as const;
const RULE_SIZE = FIELDS.length * 4;

/** The processors use it under the area's lock, and the VMM changes it only while they are paused. */
export class Faults {
  readonly #area: AtomicWords;

  constructor(area: AtomicWords) {
    this.#area = area;
  }

  get count(): number {
    return this.#area.u32(AREA_FAULT_COUNT);
  }

  all(): FaultRule[] {
    return Array.from({ length: this.count }, (_, index) => {
      const [code = 0, status = 0, after = 0, times = 0, hits = 0] = FIELDS.map((field) => this.#area.u32(addressOf(index, field)));
      return { code, status, after, times, hits };
    });
  }

  replace(rules: readonly FaultRule[]): void {
    if (rules.length > MAX_FAULT_RULES) throw new ConfigError(`at most ${MAX_FAULT_RULES} failures of hypercalls can be waiting`);
    rules.forEach((rule, index) => FIELDS.forEach((field) => this.#area.setU32(addressOf(index, field), rule[field])));
    this.#area.setU32(AREA_FAULT_COUNT, rules.length);
  }

  /** Counts a call, and returns the status with which it must fail, or zero. The rules for one call take their turns in order. */
  strike(code: number): number {
    const area = this.#area;
    for (let index = 0, { count } = this; index < count; index++) {
      if (area.u32(addressOf(index, "code")) !== code || area.u32(addressOf(index, "times")) === 0) continue;
      if (area.u32(addressOf(index, "after")) > 0) {
        area.add(addressOf(index, "after"), -1);
        return 0;
      }
      if (area.u32(addressOf(index, "times")) !== ALWAYS) area.add(addressOf(index, "times"), -1);
      area.add(addressOf(index, "hits"), 1);
      return area.u32(addressOf(index, "status"));
    }
    return 0;
  }
}

function addressOf(index: number, field: keyof FaultRule): number {
  return AREA_FAULT_RULES + index * RULE_SIZE + FIELDS.indexOf(field) * 4;
}
