// The hypervisor's registers of one virtual processor, in its arena. While the processor runs, only its own thread may
// write them. Fields are u32 unless marked. Times are nanoseconds of guest time, and a deadline of zero is not armed.

import { VP_HV_BASE } from "./arena";

/** u64: no deadline is earlier than this. */
export const NEXT_DEADLINE = VP_HV_BASE + 0x10;
/** A `REQUEST_*` of the guest's that ends the run loop. */
export const GUEST_REQUEST = VP_HV_BASE + 0x18;
export const REQUEST_NONE = 0;
export const REQUEST_CRASH = 1;
export const REQUEST_RESET = 2;
/** u64: RFLAGS between runs. During a run, the processor keeps the arithmetic flags in a form of its own. */
export const HELD_RFLAGS = VP_HV_BASE + 0x20;
/** u64: for a parent's processor, when a blocked processor of a child's has its next deadline. */
export const CHILD_DEADLINE = VP_HV_BASE + 0x28;
/** For a child's processor, what its next dispatch delivers first: Hyper-V's registers of these names, of 8 and 16 bytes. */
export const PENDING_INTERRUPTION = VP_HV_BASE + 0x40;
export const PENDING_EVENT = VP_HV_BASE + 0x50;

// Synthetic MSRs, each a u64.
export const VP_ASSIST_PAGE = VP_HV_BASE + 0x38;
export const SYNIC_CONTROL = VP_HV_BASE + 0x80;
export const SYNIC_EVENT_PAGE = VP_HV_BASE + 0x88;
export const SYNIC_MESSAGE_PAGE = VP_HV_BASE + 0x90;
/** A bit for each SINT that has a message which its slot could not take yet. */
export const BLOCKED_SINTS = VP_HV_BASE + 0x98;
/** u64: the MSR of the page on which a parent finds the doorbells that have rung. Each SINT has a ring there. */
export const EVENT_RING_PAGE = VP_HV_BASE + 0xa0;
/** A bit for each SINT whose ring has entries of which the parent has not been told. */
export const UNANNOUNCED_RINGS = VP_HV_BASE + 0xa8;
/** A byte for each SINT: where in its ring the next entry goes. */
export const EVENT_RING_HEADS = VP_HV_BASE + 0xb0;
export const SINTS = VP_HV_BASE + 0x100;
export const SINT_COUNT = 16;

export const SYNTHETIC_TIMERS = VP_HV_BASE + 0x180;
export const TIMER_COUNT = 4;
export const TIMER_SIZE = 32;
/** u64 */
export const TIMER_CONFIG = 0;
/** u64: the count MSR. */
export const TIMER_VALUE = 8;
/** u64 */
export const TIMER_DEADLINE = 16;
/** u64: the deadline that passed, while its message waits for the slot; otherwise zero. */
export const TIMER_UNDELIVERED = 24;

/** u64: the IA32_APIC_BASE MSR. */
export const APIC_BASE = VP_HV_BASE + 0x200;
/** u64 */
export const APIC_TIMER_DEADLINE = VP_HV_BASE + 0x208;
/** The vector that the processor would take now, or zero. */
export const APIC_DELIVERABLE = VP_HV_BASE + 0x210;
/** Errors since the guest last wrote the ESR. */
export const APIC_ERRORS = VP_HV_BASE + 0x214;
/** The local APIC's registers, laid out as in its MMIO page. */
export const APIC_PAGE = VP_HV_BASE + 0x400;
export const APIC_ID = 0x20;
export const APIC_VERSION = 0x30;
export const APIC_TPR = 0x80;
export const APIC_PPR = 0xa0;
export const APIC_EOI = 0xb0;
export const APIC_LDR = 0xd0;
export const APIC_DFR = 0xe0;
export const APIC_SVR = 0xf0;
export const APIC_ISR = 0x100;
export const APIC_TMR = 0x180;
export const APIC_IRR = 0x200;
export const APIC_ESR = 0x280;
export const APIC_ICR = 0x300;
export const APIC_ICR_HIGH = 0x310;
export const APIC_LVT_TIMER = 0x320;
export const APIC_LVT_ERROR = 0x370;
export const APIC_INITIAL_COUNT = 0x380;
export const APIC_CURRENT_COUNT = 0x390;
export const APIC_DIVIDE = 0x3e0;
export const APIC_SELF_IPI = 0x3f0;

/** The end of what belongs to one guest's processor. The counters are the thread's. */
export const VP_HV_STATE_END = VP_HV_BASE + 0x800;

// Counters, each a u64.
export const COUNT_INTERRUPTS = VP_HV_BASE + 0xa00;
export const COUNT_HYPERCALLS = VP_HV_BASE + 0xa08;
export const COUNT_HALTS = VP_HV_BASE + 0xa10;
export const COUNT_PORT_ACCESSES = VP_HV_BASE + 0xa18;
export const COUNT_MMIO_ACCESSES = VP_HV_BASE + 0xa20;
export const COUNT_MSR_ACCESSES = VP_HV_BASE + 0xa28;
export const COUNT_VMM_EXITS = VP_HV_BASE + 0xa30;
export const COUNT_TIMER_EXPIRIES = VP_HV_BASE + 0xa38;
export const COUNT_MESSAGES = VP_HV_BASE + 0xa40;
export const COUNT_EVENTS = VP_HV_BASE + 0xa48;
export const COUNT_FAILED_HYPERCALLS = VP_HV_BASE + 0xa50;
/** One for each call code. */
export const COUNT_BY_HYPERCALL = VP_HV_BASE + 0xc00;
export const COUNTED_HYPERCALLS = 0x80;
export const VP_HV_END = VP_HV_BASE + 0x1000;
