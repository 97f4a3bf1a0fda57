import * as abi from "../../abi/nested.ts";
import type { AtomicWords } from "../atomic-words.ts";
import { HypercallError } from "../hypercalls/call.ts";

/** Replaces the bits of `masks` in a result of CPUID. Both lists have EAX, EBX, ECX and EDX. */
export interface CpuidRule {
  readonly leaf: number;
  /** Without this, the rule holds for every subleaf. */
  readonly subleaf?: number;
  readonly values: readonly number[];
  readonly masks: readonly number[];
}

const REGISTERS = [0, 1, 2, 3];

/** A list of rules in a record. asm/hv/nested/cpuid.ts applies them. */
export class CpuidRules {
  readonly #record: AtomicWords;
  readonly #at: number;

  constructor(record: AtomicWords, at: number) {
    this.#record = record;
    this.#at = at;
  }

  all(): CpuidRule[] {
    return Array.from({ length: this.#record.u32(this.#at) }, (_, index) => {
      const word = (field: number): number => this.#record.u32(this.#address(index) + field);
      return {
        leaf: word(abi.CPUID_LEAF),
        subleaf: word(abi.CPUID_HAS_SUBLEAF) ? word(abi.CPUID_SUBLEAF) : undefined,
        values: REGISTERS.map((register) => word(abi.CPUID_VALUES + register * 4)),
        masks: REGISTERS.map((register) => word(abi.CPUID_MASKS + register * 4)),
      };
    });
  }

  /** A rule for the same leaf and subleaf as an earlier one is merged into that, and wins where both have a say. */
  add({ leaf, subleaf, values, masks }: CpuidRule): void {
    const record = this.#record;
    const count = record.u32(this.#at);
    const key = [leaf, subleaf ?? 0, Number(subleaf !== undefined)];
    const fields = [abi.CPUID_LEAF, abi.CPUID_SUBLEAF, abi.CPUID_HAS_SUBLEAF];
    let index = 0;
    while (index < count && fields.some((field, part) => record.u32(this.#address(index) + field) !== key[part])) index++;
    if (index === abi.MAX_CPUID_RULES) throw new HypercallError("noResources", `there are ${count} results of CPUID already`);
    const rule = this.#address(index);
    if (index === count) {
      record.bytes(rule, abi.CPUID_RULE_SIZE).fill(0);
      fields.forEach((field, part) => record.setU32(rule + field, key[part]!));
      record.setU32(this.#at, count + 1);
    }
    for (const register of REGISTERS) {
      const [value, mask] = [rule + abi.CPUID_VALUES + register * 4, masks[register] ?? 0];
      record.setU32(value, (record.u32(value) & ~mask) | ((values[register] ?? 0) & mask));
      record.setBits(rule + abi.CPUID_MASKS + register * 4, mask);
    }
  }

  #address(index: number): number {
    return this.#at + abi.CPUID_FIRST_RULE + index * abi.CPUID_RULE_SIZE;
  }
}
