// CPUID. It advertises only the features that are implemented.

import { ACCESS_EXECUTE, INTERCEPT_CPUID, VP_CPUID_RESULT } from "../../../src/abi/nested";
import { RAX, RBX, RCX, RDX, XCR0 } from "../../../src/abi/vp";
import { serialise } from "../../code/drop";
import { adjustCpuid, interceptsLeaf } from "../../hv/nested/cpuid";
import { intercept } from "../../hv/nested/intercepts";
import { hypervisorCpuid, isApicEnabled } from "../../hv/platform";
import { child, childVp, guestIndex, guestVpCount } from "../../hv/shared/guest";
import { PHYSICAL_ADDRESS_BITS } from "../../mmu/walk";
import { Instruction } from "../decode/instruction";
import { form } from "../decode/table";
import { isV3 } from "../state/model";
import { CR4_OSXSAVE } from "../state/registers";
import { cr4Has } from "./privilege";
import { AREA_AVX, areaSize, AVX as AVX_COMPONENT, AVX_SIZE, supportedComponents } from "./xsave";

const LEAF_VENDOR: u32 = 0;
const LEAF_FEATURES: u32 = 1;
const LEAF_CACHE_DESCRIPTORS: u32 = 2;
const LEAF_CACHES: u32 = 4;
const LEAF_POWER: u32 = 6;
const LEAF_MORE_FEATURES: u32 = 7;
const LEAF_TOPOLOGY: u32 = 0xb;
const LEAF_XSAVE: u32 = 0xd;
const LEAF_EXTENDED: u32 = 0x8000_0000;
const LEAF_EXTENDED_FEATURES: u32 = 0x8000_0001;
const LEAF_BRAND: u32 = 0x8000_0002;
const LEAF_SECOND_CACHE: u32 = 0x8000_0006;
const LEAF_EXTENDED_POWER: u32 = 0x8000_0007;
const LEAF_ADDRESS_SIZES: u32 = 0x8000_0008;

/** Family 6, model 0x36: an Atom that does not speculate, so guests leave their mitigations off. */
const V2_SIGNATURE: u32 = 0x3_0661;
/**
 * Family 6, model 0xAF: Sierra Forest, which has all the features here and no AVX-512. An MSR says that it needs no mitigations. A desktop
 * model would not do, because programs such as Memtest86+ then look for its memory controller on PCI, and crash.
 */
const V3_SIGNATURE: u32 = 0xa_06f3;
const BRAND = "tabvisor virtual x86-64 processor @ 1.00GHz";

const SSE3: u32 = 1 << 0;
const SSSE3: u32 = 1 << 9;
const CMPXCHG16B: u32 = 1 << 13;
const SSE4_1: u32 = 1 << 19;
const SSE4_2: u32 = 1 << 20;
const X2APIC: u32 = 1 << 21;
const POPCNT: u32 = 1 << 23;
const XSAVE: u32 = 1 << 26;
const OSXSAVE: u32 = 1 << 27;
const RDRAND: u32 = 1 << 30;
const HYPERVISOR: u32 = 1 << 31;
const FEATURES_ECX: u32 = SSE3 | SSSE3 | CMPXCHG16B | SSE4_1 | SSE4_2 | X2APIC | POPCNT | XSAVE | RDRAND | HYPERVISOR;
const PCLMULQDQ: u32 = 1 << 1;
const FMA: u32 = 1 << 12;
const MOVBE: u32 = 1 << 22;
const AES: u32 = 1 << 25;
const AVX: u32 = 1 << 28;
const F16C: u32 = 1 << 29;

const FPU: u32 = 1 << 0;
const DE: u32 = 1 << 2;
const PSE: u32 = 1 << 3;
const TSC: u32 = 1 << 4;
const MSR: u32 = 1 << 5;
const PAE: u32 = 1 << 6;
const MCE: u32 = 1 << 7;
const CMPXCHG8B: u32 = 1 << 8;
const APIC: u32 = 1 << 9;
const SYSENTER: u32 = 1 << 11;
const MTRR: u32 = 1 << 12;
const PGE: u32 = 1 << 13;
const MCA: u32 = 1 << 14;
const CMOV: u32 = 1 << 15;
const PAT: u32 = 1 << 16;
const PSE36: u32 = 1 << 17;
const CLFLUSH: u32 = 1 << 19;
const MMX: u32 = 1 << 23;
const FXSR: u32 = 1 << 24;
const SSE: u32 = 1 << 25;
const SSE2: u32 = 1 << 26;
const SEVERAL_IN_PACKAGE: u32 = 1 << 28;
const FEATURES_EDX: u32 =
  FPU | DE | PSE | TSC | MSR | PAE | MCE | CMPXCHG8B | SYSENTER | MTRR | PGE | MCA | CMOV | PAT | PSE36 | CLFLUSH |
  MMX | FXSR | SSE | SSE2;

// Leaf 7.
const FSGSBASE: u32 = 1 << 0;
const SMEP: u32 = 1 << 7;
const ERMS: u32 = 1 << 9;
const NO_X87_SELECTORS: u32 = 1 << 13;
const SMAP: u32 = 1 << 20;
const UMIP: u32 = 1 << 2;
const FSRM: u32 = 1 << 4;
/** Without it, Linux clears a program's memory with a loop of stores. */
const FAST_SHORT_STOSB: u32 = 1 << 11;
const BMI1: u32 = 1 << 3;
const AVX2: u32 = 1 << 5;
const BMI2: u32 = 1 << 8;
const RDSEED: u32 = 1 << 18;
const ADX: u32 = 1 << 19;
const SHA: u32 = 1 << 29;
const SPECULATION_CONTROL: u32 = 1 << 26;
const ARCH_CAPABILITIES: u32 = 1 << 29;
/** In subleaf 2. Without it, Linux runs a loop at each system call to clear the history of branches. */
const BRANCH_HISTORY_CONTROL: u32 = 1 << 4;

// Leaf 0xd.
const XSAVEOPT: u32 = 1 << 0;
const XSAVEC: u32 = 1 << 1;

// Leaf 0x80000001.
const LAHF: u32 = 1 << 0;
const LZCNT: u32 = 1 << 5;
const PREFETCHW: u32 = 1 << 8;
const SYSCALL: u32 = 1 << 11;
const NX: u32 = 1 << 20;
const HUGE_PAGES: u32 = 1 << 26;
const RDTSCP: u32 = 1 << 27;
const LONG_MODE: u32 = 1 << 29;

const ALWAYS_RUNNING_APIC_TIMER: u32 = 1 << 2;
const INVARIANT_TSC: u32 = 1 << 8;
/** Leaf 2 has a single cache descriptor, which tells the guest to read leaf 4 instead. */
const SEE_CACHE_LEAF: u32 = 0xff01;

const LINE_SIZE: u32 = 64;
const WAYS: u32 = 8;
const SECOND_CACHE_KIB: u32 = 1024;
const DATA_CACHE: u32 = 1;
const INSTRUCTION_CACHE: u32 = 2;
const UNIFIED_CACHE: u32 = 3;
const SELF_INITIALIZING: u32 = 1 << 8;

export function signature(): u32 {
  return isV3 ? V3_SIGNATURE : V2_SIGNATURE;
}

@inline function inV3(features: u32): u32 {
  return isV3 ? features : 0;
}

const ANSWER = memory.data(16, 16);

function answer(eax: u32, ebx: u32 = 0, ecx: u32 = 0, edx: u32 = 0): void {
  store<u32>(ANSWER, eax);
  store<u32>(ANSWER, ebx, 4);
  store<u32>(ANSWER, ecx, 8);
  store<u32>(ANSWER, edx, 12);
}

/** The processors are the cores of one package, with one thread each. This many bits of an APIC ID number the core. */
function coreBits(): u32 {
  return 32 - clz(guestVpCount() - 1);
}

function answerTopology(level: u32): void {
  if (level == 0) answer(0, 1, 1 << 8, guestIndex());
  else if (level == 1) answer(coreBits(), guestVpCount(), (2 << 8) | level, guestIndex());
  else answer(0, 0, level & 0xff, guestIndex());
}

/** The cores share only the third level. */
function answerCache(type: u32, level: u32, kib: u32): void {
  const lastCore: u32 = (1 << coreBits()) - 1;
  const kind = type | (level << 5) | SELF_INITIALIZING | (level == 3 ? lastCore << 14 : 0) | (lastCore << 26);
  answer(kind, ((WAYS - 1) << 22) | (LINE_SIZE - 1), (kib * 1024) / (WAYS * LINE_SIZE) - 1);
}

/** There are no caches, but C libraries choose how to copy memory by their sizes. */
function answerCaches(index: u32): void {
  if (index == 0) answerCache(DATA_CACHE, 1, 32);
  else if (index == 1) answerCache(INSTRUCTION_CACHE, 1, 32);
  else if (index == 2) answerCache(UNIFIED_CACHE, 2, SECOND_CACHE_KIB);
  else if (index == 3) answerCache(UNIFIED_CACHE, 3, 32 * 1024);
  else answer(0);
}

function answerMoreFeatures(index: u32): void {
  const ebx = FSGSBASE | SMEP | ERMS | NO_X87_SELECTORS | SMAP | inV3(BMI1 | AVX2 | BMI2 | RDSEED | ADX | SHA);
  if (index == 0) answer(inV3(2), ebx, UMIP, FSRM | inV3(SPECULATION_CONTROL | ARCH_CAPABILITIES));
  else if (index == 1) answer(inV3(FAST_SHORT_STOSB));
  else answer(0, 0, 0, index == 2 ? inV3(BRANCH_HISTORY_CONTROL) : 0);
}

function answerXsave(index: u32): void {
  const enabledSize = areaSize(load<u32>(XCR0));
  if (index == 0) answer(supportedComponents(), enabledSize, areaSize(supportedComponents()));
  else if (index == 1 && isV3) answer(XSAVEOPT | XSAVEC, enabledSize);
  else if (index == ctz(AVX_COMPONENT) && isV3) answer(AVX_SIZE, AREA_AVX);
  else answer(0);
}

function brandWord(index: u32): u32 {
  let word: u32 = 0;
  for (let at = min<i32>(index * 4 + 4, BRAND.length) - 1; at >= <i32>index * 4; at--) word = (word << 8) | BRAND.charCodeAt(at);
  return word;
}

function answerBrand(first: u32): void {
  answer(brandWord(first), brandWord(first + 1), brandWord(first + 2), brandWord(first + 3));
}

function answerLeaf(leaf: u32, index: u32): void {
  switch (leaf) {
    case LEAF_VENDOR: // "GenuineIntel"
      return answer(LEAF_XSAVE, 0x756e_6547, 0x6c65_746e, 0x4965_6e69);
    case LEAF_FEATURES: {
      const ecx = FEATURES_ECX | inV3(PCLMULQDQ | FMA | MOVBE | AES | AVX | F16C) | (cr4Has(CR4_OSXSAVE) ? OSXSAVE : 0);
      const edx = FEATURES_EDX | (isApicEnabled() ? APIC : 0) | (guestVpCount() > 1 ? SEVERAL_IN_PACKAGE : 0);
      return answer(signature(), (guestIndex() << 24) | (1 << (16 + coreBits())) | ((LINE_SIZE / 8) << 8), ecx, edx);
    }
    case LEAF_CACHE_DESCRIPTORS:
      return answer(SEE_CACHE_LEAF);
    case LEAF_CACHES:
      return answerCaches(index);
    case LEAF_POWER:
      return answer(ALWAYS_RUNNING_APIC_TIMER);
    case LEAF_MORE_FEATURES:
      return answerMoreFeatures(index);
    case LEAF_TOPOLOGY:
      return answerTopology(index);
    case LEAF_XSAVE:
      return answerXsave(index);
    case LEAF_EXTENDED:
      return answer(LEAF_ADDRESS_SIZES);
    case LEAF_EXTENDED_FEATURES:
      return answer(0, 0, LAHF | PREFETCHW | inV3(LZCNT), SYSCALL | NX | RDTSCP | LONG_MODE | inV3(HUGE_PAGES));
    case LEAF_BRAND:
    case LEAF_BRAND + 1:
    case LEAF_BRAND + 2:
      return answerBrand((leaf - LEAF_BRAND) * 4);
    case LEAF_SECOND_CACHE: // 6 stands for eight ways.
      return answer(0, 0, (SECOND_CACHE_KIB << 16) | (6 << 12) | LINE_SIZE);
    case LEAF_EXTENDED_POWER:
      return answer(0, 0, 0, INVARIANT_TSC);
    case LEAF_ADDRESS_SIZES:
      return answer((48 << 8) | PHYSICAL_ADDRESS_BITS);
    default:
      return answer(hypervisorCpuid(leaf, 0), hypervisorCpuid(leaf, 1), hypervisorCpuid(leaf, 2), hypervisorCpuid(leaf, 3));
  }
}

/** EAX, EBX, ECX and EDX. For a child, `withOwnRules` includes what its parent has set for this processor alone. */
export function cpuidOf(leaf: u32, index: u32, withOwnRules: bool): v128 {
  answerLeaf(leaf, index);
  if (!child) return v128.load(ANSWER);
  const result = adjustCpuid(leaf, index, v128.load(ANSWER), withOwnRules);
  if (leaf != LEAF_FEATURES) return result;
  // This bit mirrors CR4, so no rule can fix it.
  return i32x4.replace_lane(result, 2, (i32x4.extract_lane(result, 2) & ~OSXSAVE) | (load<u32>(ANSWER, 8) & OSXSAVE));
}

function cpuid(_: Instruction): void {
  serialise();
  const leaf = load<u32>(RAX);
  const result = cpuidOf(leaf, load<u32>(RCX), true);
  if (child && interceptsLeaf(leaf)) {
    v128.store(childVp + VP_CPUID_RESULT, result);
    return intercept(INTERCEPT_CPUID, ACCESS_EXECUTE, leaf);
  }
  store<u64>(RAX, <u32>i32x4.extract_lane(result, 0));
  store<u64>(RBX, <u32>i32x4.extract_lane(result, 1));
  store<u64>(RCX, <u32>i32x4.extract_lane(result, 2));
  store<u64>(RDX, <u32>i32x4.extract_lane(result, 3));
}

export function defineCpuidForms(): void {
  form("0F A2", "cpuid", "", cpuid, "system");
}
