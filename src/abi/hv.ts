// The hypervisor's part of the shared memory. Both TypeScript and AssemblyScript compile this file, so
// it holds nothing but integer constants. Fields are u32 unless marked. Times are nanoseconds of
// guest time, and a deadline of zero is not armed.

import { HV_BASE } from "./memory.ts";

// ---- Words that the two threads exchange. Change them with atomic operations only. ----

/** `ATTENTION_*` bits, set by the VMM. A halted processor sleeps on this word. */
export const ATTENTION = HV_BASE;
/** Leave the run loop. The VMM clears this bit; the processor clears the others. */
export const ATTENTION_HOLD = 1;
export const ATTENTION_IRQ = 2;
export const ATTENTION_MESSAGE = 4;
export const ATTENTION_EVENT = 8;
export const ATTENTION_SERIAL = 16;
/** Flush the TLB, and then ring `DOORBELL_TLB_FLUSHED`. */
export const ATTENTION_FLUSH_TLB = 32;
export const ATTENTION_INJECT = 64;
/** The level of each I/O APIC pin that the VMM drives. */
export const IRQ_LEVELS = HV_BASE + 0x04;
/** The pins that rose since the processor last looked, so that it misses no short pulse. */
export const IRQ_RISES = HV_BASE + 0x08;
/** A bit for each SINT that has flags in `EVENT_FLAGS`. */
export const SIGNALED_SINTS = HV_BASE + 0x0c;
/** i64: the host's `Date.now()` at guest time zero, as of the processor's last look. */
export const WALL_CLOCK_ORIGIN = HV_BASE + 0x10;
/** u64: RFLAGS between runs. During one, the processor keeps the arithmetic flags in a form of its own. */
export const HELD_RFLAGS = HV_BASE + 0x18;
/** The percentage of its time, below 100, that the processor spends asleep on this word. */
export const THROTTLE = HV_BASE + 0x20;

/** A bit for each vector that the VMM has injected. Vector 2 is the NMI. */
export const INJECTED = HV_BASE + 0x200;

/** The mailbox of an exit that waits for the VMM. The processor sleeps until the kind is `EXIT_NONE`. */
export const EXIT_KIND = HV_BASE + 0x40;
export const EXIT_NONE = 0;
export const EXIT_PORT_READ = 1;
export const EXIT_PORT_WRITE = 2;
export const EXIT_MMIO_READ = 3;
export const EXIT_MMIO_WRITE = 4;
/** The address is the connection ID. The value is the message's type, and then whether the connection exists. */
export const EXIT_POST_MESSAGE = 5;
/** The address is a UART, whose output ring the VMM must empty whether or not its reader is ready. */
export const EXIT_SERIAL_FULL = 6;
/** The address is not memory that allows the access. The value is 0 for a read, 1 for a write, 2 for a fetch. */
export const EXIT_UNMAPPED = 7;
export const EXIT_HYPERCALL = 8;
export const EXIT_SIZE = HV_BASE + 0x44;
/** u64 */
export const EXIT_ADDRESS = HV_BASE + 0x48;
/** u64 */
export const EXIT_VALUE = HV_BASE + 0x50;
/** Set with an answer: the instruction must have no effect, and start again. */
export const EXIT_ABANDONED = HV_BASE + 0x58;
/** 240 bytes. */
export const EXIT_PAYLOAD = HV_BASE + 0x60;

// The sources of the VMM's `Select` that the processor rings. Those from `DOORBELL_COUNT` on are free.
export const DOORBELL_EXIT = 0;
/** A full message queue has room again. */
export const DOORBELL_MESSAGE_ROOM = 1;
/** One for each UART: there is output, or room for input. */
export const DOORBELL_UART = 2;
/** Guest time stood still while the host slept. */
export const DOORBELL_CLOCK_SKIPPED = 4;
export const DOORBELL_TLB_FLUSHED = 5;
/** One for each entry of `EVENT_PORTS`. */
export const DOORBELL_EVENT_PORT = 8;
export const DOORBELL_COUNT = 512;

// ---- What the VMM has claimed. Only the VMM writes these. ----

/** The connection ID of each event port, plus one; zero marks a free entry. */
export const EVENT_PORTS = HV_BASE + 0x1000;
export const MAX_EVENT_PORTS = DOORBELL_COUNT - DOORBELL_EVENT_PORT;
/** Pairs of u64: the first address and the length. A length of zero marks a free entry. */
export const MMIO_CLAIMS = HV_BASE + 0x1800;
export const MMIO_CLAIM_SIZE = 16;
export const MAX_MMIO_CLAIMS = 64;
/** `INTERCEPT_*` bits: what a VMM wants to handle that the hypervisor otherwise would. */
export const INTERCEPTS = HV_BASE + 0x1c00;
export const INTERCEPT_UNMAPPED = 1;
export const INTERCEPT_HYPERCALLS = 2;
export const INTERCEPT_HALTS = 4;
/** A bit for each I/O port. */
export const PORT_CLAIMS = HV_BASE + 0x2000;

// ---- Registers, from here to `REGISTERS_END`. Only the processor's thread uses them. ----

export const REGISTERS = HV_BASE + 0x4000;
/** u64: the latest time that anyone has read. */
export const CLOCK_NOW = REGISTERS;
/** i64: the TSC less the time. */
export const TSC_OFFSET = REGISTERS + 0x08;
/** u64: no deadline is earlier than this. */
export const NEXT_DEADLINE = REGISTERS + 0x10;
/** A `REQUEST_*` of the guest's that ends the run loop. */
export const GUEST_REQUEST = REGISTERS + 0x18;
export const REQUEST_NONE = 0;
export const REQUEST_CRASH = 1;
export const REQUEST_RESET = 2;
export const TSC_PAGE_SEQUENCE = REGISTERS + 0x1c;

// Synthetic MSRs, each a u64.
export const GUEST_OS_ID = REGISTERS + 0x20;
export const HYPERCALL_PAGE = REGISTERS + 0x28;
export const TSC_PAGE = REGISTERS + 0x30;
export const VP_ASSIST_PAGE = REGISTERS + 0x38;
export const TSC_INVARIANT_CONTROL = REGISTERS + 0x40;
export const CRASH_CONTROL = REGISTERS + 0x48;
export const CRASH_PARAMETERS = REGISTERS + 0x50;
export const CRASH_PARAMETER_COUNT = 5;
export const SYNIC_CONTROL = REGISTERS + 0x80;
export const SYNIC_EVENT_PAGE = REGISTERS + 0x88;
export const SYNIC_MESSAGE_PAGE = REGISTERS + 0x90;
/** A bit for each SINT that has a message which its slot could not take yet. */
export const BLOCKED_SINTS = REGISTERS + 0x98;
export const SINTS = REGISTERS + 0x100;
export const SINT_COUNT = 16;

export const SYNTHETIC_TIMERS = REGISTERS + 0x180;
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
export const APIC_BASE = REGISTERS + 0x200;
/** u64 */
export const APIC_TIMER_DEADLINE = REGISTERS + 0x208;
/** The vector that the processor would take now, or zero. */
export const APIC_DELIVERABLE = REGISTERS + 0x210;
/** Errors since the guest last wrote the ESR. */
export const APIC_ERRORS = REGISTERS + 0x214;
/** The local APIC's registers, laid out as in its MMIO page. */
export const APIC_PAGE = REGISTERS + 0x400;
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

export const IOAPIC_SELECT = REGISTERS + 0x800;
export const IOAPIC_ID = REGISTERS + 0x804;
/** The level of each pin. */
export const IOAPIC_LEVELS = REGISTERS + 0x808;
/** The part of `IRQ_LEVELS` that has reached the pins. */
export const IOAPIC_VMM_LEVELS = REGISTERS + 0x80c;
/** A u64 for each pin. */
export const IOAPIC_ENTRIES = REGISTERS + 0x810;
export const IOAPIC_PINS = 24;

export const UARTS = REGISTERS + 0x900;
export const UART_COUNT = 2;
export const UART_SIZE = 0x40;
// A byte each.
export const UART_IER = 0;
export const UART_FCR = 1;
export const UART_LCR = 2;
export const UART_MCR = 3;
export const UART_SCRATCH = 4;
export const UART_MODEM_CHANGES = 5;
/** The "transmitter empty" interrupt is latched. */
export const UART_EMPTY_LATCHED = 6;
/** The transmitter reports itself busy, because the VMM is behind. */
export const UART_BUSY = 7;
/** The guest has raised RTS at some time, so a low RTS means "stop". */
export const UART_USES_RTS = 8;
/** Reads of the line status since the guest last configured the port. */
export const UART_STATUS_POLLS = 9;
export const UART_LOOPBACK_COUNT = 10;
/** u16 */
export const UART_DIVISOR = 12;
/** Bytes received in the present burst. */
export const UART_BURST = 16;
/** Bytes sent since the last doorbell. */
export const UART_UNANNOUNCED = 20;
/** u64: when the next burst of input may start. */
export const UART_BURST_DEADLINE = 24;
/** u64: when to tell the VMM about output. */
export const UART_OUTPUT_DEADLINE = 32;
/** 16 bytes. */
export const UART_LOOPBACK_FIFO = 48;

// Counters, each a u64.
export const COUNT_INTERRUPTS = REGISTERS + 0xa00;
export const COUNT_HYPERCALLS = REGISTERS + 0xa08;
export const COUNT_HALTS = REGISTERS + 0xa10;
export const COUNT_PORT_ACCESSES = REGISTERS + 0xa18;
export const COUNT_MMIO_ACCESSES = REGISTERS + 0xa20;
export const COUNT_MSR_ACCESSES = REGISTERS + 0xa28;
export const COUNT_VMM_EXITS = REGISTERS + 0xa30;
export const COUNT_TIMER_EXPIRIES = REGISTERS + 0xa38;
export const COUNT_MESSAGES = REGISTERS + 0xa40;
export const COUNT_EVENTS = REGISTERS + 0xa48;
export const COUNT_FAILED_HYPERCALLS = REGISTERS + 0xa50;
/** One for each call code. */
export const COUNT_BY_HYPERCALL = REGISTERS + 0xc00;
export const COUNTED_HYPERCALLS = 0x80;
export const REGISTERS_END = REGISTERS + 0x1000;

// ---- Rings, each with one writer and one reader. Their indices count up and wrap at 2^32. ----

export const RING_WRITE = 0;
export const RING_READ = 4;
/** The writer sets this to 1 to be woken when there is room. */
export const RING_WANTS_ROOM = 8;
export const RING_DATA = 64;

/** Event flags on their way to the guest's event page, and laid out like it. */
export const EVENT_FLAGS = HV_BASE + 0x5000;
/** What a SINT has of the message page, and of the event page. */
export const SINT_SLOT_SIZE = 256;

/** For each SINT, a ring of whole messages as they will appear in its slot. */
export const MESSAGE_QUEUES = HV_BASE + 0x1_0000;
export const MESSAGE_QUEUE_DEPTH = 16;
export const MESSAGE_QUEUE_SIZE = RING_DATA + MESSAGE_QUEUE_DEPTH * SINT_SLOT_SIZE;
export const MESSAGE_TYPE = 0;
/** u8 */
export const MESSAGE_SIZE = 4;
/** u8 */
export const MESSAGE_FLAGS = 5;
export const MESSAGE_PAYLOAD = 16;

/** For each UART, a ring of bytes to the guest and then a ring of bytes from it. */
export const SERIAL_RINGS = HV_BASE + 0x3_0000;
export const SERIAL_RING_CAPACITY = 0x1_0000;
export const SERIAL_RING_SIZE = RING_DATA + SERIAL_RING_CAPACITY;

/** The processor looks at the host's clock at least this often, so a far longer gap means that the host slept. */
export const LONGEST_SLEEP_MS = 2000;

/** 512 KiB for hypercall-trace.ts. */
export const HYPERCALL_TRACE = HV_BASE + 0x20_0000;
