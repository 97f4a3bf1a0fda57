// The CPUID leaves from 0x40000000, by which a guest recognises Hyper-V and learns what it offers.

import { isNested } from "../shared/guest";
import { otherVps, vpCount } from "../shared/processors";

const LEAF_VENDOR: u32 = 0x4000_0000;
const LEAF_INTERFACE: u32 = 0x4000_0001;
const LEAF_VERSION: u32 = 0x4000_0002;
const LEAF_FEATURES: u32 = 0x4000_0003;
const LEAF_HINTS: u32 = 0x4000_0004;
const LEAF_LIMITS: u32 = 0x4000_0005;

const ACCESS_REFERENCE_COUNTER: u32 = 1 << 1;
const ACCESS_SYNIC: u32 = 1 << 2;
const ACCESS_SYNTHETIC_TIMERS: u32 = 1 << 3;
const ACCESS_APIC_MSRS: u32 = 1 << 4;
const ACCESS_HYPERCALL_MSRS: u32 = 1 << 5;
const ACCESS_VP_INDEX: u32 = 1 << 6;
const ACCESS_RESET: u32 = 1 << 7;
const ACCESS_REFERENCE_TSC: u32 = 1 << 9;
const ACCESS_GUEST_IDLE: u32 = 1 << 10;
const ACCESS_FREQUENCIES: u32 = 1 << 11;
const ACCESS_TSC_INVARIANT: u32 = 1 << 15;
const MSR_PRIVILEGES: u32 =
  ACCESS_REFERENCE_COUNTER | ACCESS_SYNIC | ACCESS_SYNTHETIC_TIMERS | ACCESS_APIC_MSRS | ACCESS_HYPERCALL_MSRS |
  ACCESS_VP_INDEX | ACCESS_RESET | ACCESS_REFERENCE_TSC | ACCESS_FREQUENCIES | ACCESS_TSC_INVARIANT;

const POST_MESSAGES: u32 = 1 << 4;
const SIGNAL_EVENTS: u32 = 1 << 5;
const ACCESS_VP_REGISTERS: u32 = 1 << 17;
const EXTENDED_HYPERCALLS: u32 = 1 << 20;
const HYPERCALL_PRIVILEGES: u32 = POST_MESSAGES | SIGNAL_EVENTS | ACCESS_VP_REGISTERS | EXTENDED_HYPERCALLS;

const CREATE_PARTITIONS: u32 = 1 << 0;
const ACCESS_MEMORY_POOL: u32 = 1 << 2;
const CREATE_PORT: u32 = 1 << 6;
const CONNECT_PORT: u32 = 1 << 7;
const ACCESS_STATISTICS: u32 = 1 << 8;
/** Without the privilege to manage processors, Linux takes a parent for an L1VH partition and not for the root. */
const PARENT_PRIVILEGES: u32 = CREATE_PARTITIONS | ACCESS_MEMORY_POOL | CREATE_PORT | CONNECT_PORT | ACCESS_STATISTICS;

const BUILD: u32 = 20348;
/** The first build that the driver of /dev/mshv knows. */
const PARENT_BUILD: u32 = 27744;

const GUEST_IDLE: u32 = 1 << 5;
const FREQUENCY_MSRS: u32 = 1 << 8;
const CRASH_MSRS: u32 = 1 << 10;
const SINT_POLLING: u32 = 1 << 17;
const DIRECT_TIMERS: u32 = 1 << 19;
const FEATURES: u32 = FREQUENCY_MSRS | CRASH_MSRS | SINT_POLLING | DIRECT_TIMERS;

// The flush and IPI hypercalls are recommended only with several processors. With one, the instructions that they replace are cheaper.
const REMOTE_FLUSH: u32 = 1 << 2;
const CLUSTER_IPI: u32 = 1 << 10;
const RELAXED_TIMING: u32 = 1 << 5;
const DEPRECATE_AUTO_EOI: u32 = 1 << 9;
const HINTS: u32 = RELAXED_TIMING | DEPRECATE_AUTO_EOI;
const SPINS_BEFORE_REPORT: u32 = 0xfff;
const NEVER_REPORT_SPINNING: u32 = 0xffff_ffff;

function pick(register: u32, eax: u32, ebx: u32, ecx: u32, edx: u32): u32 {
  if (register < 2) return register == 0 ? eax : ebx;
  return register == 2 ? ecx : edx;
}

export function hypervisorCpuid(leaf: u32, register: u32): u32 {
  switch (leaf) {
    case LEAF_VENDOR: // "Microsoft Hv"
      return pick(register, LEAF_LIMITS, 0x7263_694d, 0x666f_736f, 0x7648_2074);
    case LEAF_INTERFACE: // "Hv#1"
      return pick(register, 0x3123_7648, 0, 0, 0);
    case LEAF_VERSION: // 10.0
      return pick(register, isNested() ? PARENT_BUILD : BUILD, 0xa_0000, 0, 0);
    case LEAF_FEATURES:
      if (register == 1 && isNested()) return HYPERCALL_PRIVILEGES | PARENT_PRIVILEGES;
      if (otherVps) return pick(register, MSR_PRIVILEGES | ACCESS_GUEST_IDLE, HYPERCALL_PRIVILEGES, 0, FEATURES | GUEST_IDLE);
      return pick(register, MSR_PRIVILEGES, HYPERCALL_PRIVILEGES, 0, FEATURES);
    case LEAF_HINTS:
      if (otherVps) return pick(register, HINTS | REMOTE_FLUSH | CLUSTER_IPI, SPINS_BEFORE_REPORT, 0, 0);
      return pick(register, HINTS, NEVER_REPORT_SPINNING, 0, 0);
    case LEAF_LIMITS:
      return pick(register, vpCount, vpCount, 0, 0);
    default:
      return 0;
  }
}
