// What a parent changes in its child's CPUID.

import {
  CHILD_CPUID_INTERCEPTS, CHILD_CPUID_RULES, CPUID_FIRST_RULE, CPUID_HAS_SUBLEAF, CPUID_LEAF, CPUID_MASKS, CPUID_RULE_SIZE, CPUID_SUBLEAF,
  CPUID_VALUES, VP_CPUID_RULES,
} from "../../../src/abi/nested";
import { child, childVp } from "../shared/guest";

function applyRules(list: usize, leaf: u32, subleaf: u32, result: v128): v128 {
  const end = list + CPUID_FIRST_RULE + load<u32>(list) * CPUID_RULE_SIZE;
  for (let rule = list + CPUID_FIRST_RULE; rule < end; rule += CPUID_RULE_SIZE) {
    if (load<u32>(rule, CPUID_LEAF) != leaf || (load<u32>(rule, CPUID_HAS_SUBLEAF) && load<u32>(rule, CPUID_SUBLEAF) != subleaf)) continue;
    result = v128.bitselect(v128.load(rule, CPUID_VALUES), result, v128.load(rule, CPUID_MASKS));
  }
  return result;
}

/** Takes and returns EAX, EBX, ECX and EDX. `withOwn` includes the rules for this processor alone. */
export function adjustCpuid(leaf: u32, subleaf: u32, result: v128, withOwn: bool): v128 {
  result = applyRules(child + CHILD_CPUID_RULES, leaf, subleaf, result);
  return withOwn ? applyRules(childVp + VP_CPUID_RULES, leaf, subleaf, result) : result;
}

export function interceptsLeaf(leaf: u32): bool {
  const list = child + CHILD_CPUID_INTERCEPTS;
  for (let index = load<u32>(list); index; index--) if (load<u32>(list + (index << 2)) == leaf) return true;
  return false;
}
