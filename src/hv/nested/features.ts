// How the features that a parent chooses for a child show in the child's CPUID.
import * as abi from "../../abi/nested.ts";
import type { Child } from "./child.ts";
import type { CpuidRule } from "./cpuid-rules.ts";
import type { NestedExports } from "./exports.ts";
import { CREATION } from "./protocol.ts";

type Flag = readonly [leaf: number, subleaf: number, register: number, bit: number];

const [EAX, EBX, ECX, EDX] = [0, 1, 2, 3];
const EXTENDED = 0x8000_0001;
const basic = (bit: number): Flag => [1, 0, ECX, bit];
const more = (register: number, bit: number): Flag => [7, 0, register, bit];

/**
 * For the two banks of processor features and the bank of XSAVE features, the flag of CPUID behind each bit. Only those are listed that
 * some model of this processor has.
 */
// oxfmt-ignore
const BANKS: readonly Readonly<Record<number, Flag>>[] = [
  {
    0: basic(0), 1: [EXTENDED, 0, ECX, 0], 2: basic(9), 3: basic(19), 4: basic(20), 7: basic(23), 8: basic(13), 10: [EXTENDED, 0, ECX, 5],
    15: [EXTENDED, 0, EDX, 26], 16: basic(25), 17: basic(1), 20: basic(29), 21: basic(30), 22: more(EBX, 0), 23: more(EBX, 7),
    24: more(EBX, 9), 25: more(EBX, 3), 26: more(EBX, 8), 29: basic(22), 31: more(EBX, 13), 32: more(EBX, 18), 33: more(EBX, 19),
    34: [EXTENDED, 0, ECX, 8], 35: more(EBX, 20), 38: [EXTENDED, 0, EDX, 27], 41: more(EBX, 29), 44: more(EDX, 26), 46: more(EDX, 26),
    49: more(EDX, 4), 58: more(ECX, 2),
  },
  { 1: [0x8000_0007, 0, EDX, 8] },
  { 0: basic(26), 1: [0xd, 1, EAX, 0], 2: basic(28), 3: more(EBX, 5), 4: basic(12), 11: [0xd, 1, EAX, 1] },
];
const [X2APIC, HYPERVISOR] = [basic(21), basic(31)];

/** For each synthetic feature, the bit that it sets in a register of a leaf from 0x40000000. */
const SYNTHETIC: readonly (readonly [feature: number, leaf: number, register: number, bit: number])[] = [
  [abi.FEATURE_REFERENCE_COUNTER, 3, EAX, 1],
  [abi.FEATURE_SYNIC, 3, EAX, 2],
  [abi.FEATURE_TIMERS, 3, EAX, 3],
  [abi.FEATURE_APIC_MSRS, 3, EAX, 4],
  [abi.FEATURE_HYPERCALLS, 3, EAX, 5],
  [abi.FEATURE_VP_INDEX, 3, EAX, 6],
  [abi.FEATURE_REFERENCE_TSC, 3, EAX, 9],
  [abi.FEATURE_IDLE, 3, EAX, 10],
  [abi.FEATURE_IDLE, 3, EDX, 5],
  [abi.FEATURE_FREQUENCIES, 3, EAX, 11],
  [abi.FEATURE_FREQUENCIES, 3, EDX, 8],
  [abi.FEATURE_DIRECT_TIMERS, 3, EDX, 19],
  [abi.FEATURE_FLUSHES, 4, EAX, 2],
  [abi.FEATURE_IPIS, 4, EAX, 10],
  [abi.FEATURE_PROCESSOR_SETS, 4, EAX, 11],
];
export const SYNTHETIC_FEATURES: number = SYNTHETIC.reduce(
  (all, [feature]) => all | feature,
  abi.FEATURE_HYPERVISOR | abi.FEATURE_HV1 | abi.FEATURE_SPIN_WAIT,
);

const FIRST_LEAF = 0x4000_0000;
/** Relaxed timing, and no automatic EOI. */
const HINTS = (1 << 5) | (1 << 9);
const SPINS_BEFORE_REPORT = 0xfff;
const ALL = 0xffff_ffff;

/** A bank of the features that a child has, or without a child, that the parent has. */
export function featureBank(cpu: NestedExports, bank: number, child?: Child): bigint {
  let features = 0n;
  for (const [place, [leaf, subleaf, register, bit]] of Object.entries(BANKS[bank]!)) {
    if ((cpu.ownCpuid(leaf, subleaf, register) >>> bit) & 1) features |= 1n << BigInt(place);
  }
  return child ? features & ~child.u64(abi.CHILD_DISABLED_FEATURES + bank * 8) : features;
}

/** The leaves from 0x40000000. */
export function hypervisorLeaves(cpu: NestedExports, features: number): number[][] {
  const leaves = Array.from({ length: 6 }, () => [0, 0, 0, 0]);
  const asParent = (leaf: number): number[] => [EAX, EBX, ECX, EDX].map((register) => cpu.ownCpuid(FIRST_LEAF + leaf, 0, register));
  if (!(features & abi.FEATURE_HYPERVISOR)) return leaves;
  leaves[0] = asParent(0);
  if (!(features & abi.FEATURE_HV1)) return leaves;
  for (const leaf of [1, 2]) leaves[leaf] = asParent(leaf);
  leaves[4] = [HINTS, features & abi.FEATURE_SPIN_WAIT ? SPINS_BEFORE_REPORT : ALL, 0, 0];
  leaves[5] = [abi.MAX_VPS_OF_CHILD, abi.MAX_VPS_OF_CHILD, 0, 0];
  for (const [feature, leaf, register, bit] of SYNTHETIC) if (features & feature) leaves[leaf]![register]! |= 1 << bit;
  return leaves;
}

function clearing([leaf, subleaf, register, bit]: Flag): CpuidRule {
  const masks = [EAX, EBX, ECX, EDX].map((each) => (each === register ? 1 << bit : 0));
  return { leaf, subleaf: leaf === 7 || leaf === 0xd ? subleaf : undefined, values: [], masks };
}

/** What a child's CPUID has in place of its parent's. */
export function rulesFor(cpu: NestedExports, child: Child): CpuidRule[] {
  const features = child.u32(abi.CHILD_FEATURES);
  const hidden = BANKS.flatMap((flags, bank) => {
    const disabled = child.u64(abi.CHILD_DISABLED_FEATURES + bank * 8);
    return Object.entries(flags).flatMap(([place, flag]) => ((disabled >> BigInt(place)) & 1n ? [flag] : []));
  });
  if (!(child.u32(abi.CHILD_FLAGS) & CREATION.x2apic)) hidden.push(X2APIC);
  if (!(features & abi.FEATURE_HYPERVISOR)) hidden.push(HYPERVISOR);
  const leaves = hypervisorLeaves(cpu, features).map((values, leaf) => ({ leaf: FIRST_LEAF + leaf, values, masks: [ALL, ALL, ALL, ALL] }));
  return [...hidden.map(clearing), ...leaves];
}
