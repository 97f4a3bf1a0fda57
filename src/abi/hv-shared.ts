// The hypervisor's state that all the processors of a partition share. Fields are u32 unless marked. Times are
// nanoseconds of guest time, and a deadline of zero is not armed.

import { HV_BASE } from "./memory";
import { RING_DATA } from "./ring";

// ---- Words that the VMM and the processors exchange. Change them with atomic operations only. ----

/** The level of each I/O APIC pin that the VMM drives. */
export const IRQ_LEVELS = HV_BASE + 0x04;
/** The pins that rose since a processor last looked, so that it misses no short pulse. */
export const IRQ_RISES = HV_BASE + 0x08;
/** i64: the host's `Date.now()` at guest time zero, as of a processor's last look. */
export const WALL_CLOCK_ORIGIN = HV_BASE + 0x10;
/** The percentage of its time, below 100, that each processor spends asleep on this word. */
export const THROTTLE = HV_BASE + 0x20;

// ---- Words by which the processors keep out of each other's way. ----

/** The lock of the I/O APIC and the UARTs. */
export const DEVICE_LOCK = HV_BASE + 0x80;
/** The low byte has a bit for each processor that only another can wake. The rest counts their wakings. */
export const DORMANT = HV_BASE + 0xc0;
/** The queue of asm/hv/shared/turns.ts: the next ticket, and the ticket whose turn it is. */
export const NEXT_TICKET = HV_BASE + 0x100;
export const SERVED_TICKET = HV_BASE + 0x104;
/** A u32 for each slot, on which the holder of a ticket sleeps. */
export const TICKET_BELLS = HV_BASE + 0x140;
/** The locks of asm/mmu/guards.ts. A page's number, modulo their count, chooses one. A lock is a u32, which is zero while it is free. */
export const GUARD_LOCKS = HV_BASE + 0x800;
export const GUARD_LOCK_COUNT = 32;
export const GUARD_LOCK_SIZE = 64;

// The sources of the VMM's `Select` that the processors ring. Those from `DOORBELL_COUNT` on are free.
export const DOORBELL_EXIT = 0;
/** A full message queue has room again. */
export const DOORBELL_MESSAGE_ROOM = 1;
/** One for each UART: there is output, or room for input. */
export const DOORBELL_UART = 2;
/** Guest time stood still while the host slept. */
export const DOORBELL_CLOCK_SKIPPED = 4;
export const DOORBELL_TLB_FLUSHED = 5;
/** A processor has left a write in `POSTED_WRITES`. */
export const DOORBELL_POSTED_WRITE = 6;
/** One for each entry of `EVENT_PORTS`. */
export const DOORBELL_EVENT_PORT = 8;
export const DOORBELL_COUNT = 512;

// ---- What the VMM has set up or claimed. Only the VMM writes these. ----

/** For each processor, in the order of the partition's list, the address of its arena. */
export const VP_ARENAS = HV_BASE + 0x40;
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
/** A bit for each I/O port. */
export const PORT_CLAIMS = HV_BASE + 0x2000;

// ---- Registers, from here to `SHARED_REGISTERS_END`. During a run, only the processors' threads write them. ----

export const SHARED_REGISTERS = HV_BASE + 0x4000;
/** u64: the latest time that anyone has read. */
export const CLOCK_NOW = SHARED_REGISTERS;
/** i64: the TSC less the time. */
export const TSC_OFFSET = SHARED_REGISTERS + 0x08;
export const TSC_PAGE_SEQUENCE = SHARED_REGISTERS + 0x1c;

// Synthetic MSRs, each a u64.
export const GUEST_OS_ID = SHARED_REGISTERS + 0x20;
export const HYPERCALL_PAGE = SHARED_REGISTERS + 0x28;
export const TSC_PAGE = SHARED_REGISTERS + 0x30;
export const TSC_INVARIANT_CONTROL = SHARED_REGISTERS + 0x40;
export const CRASH_CONTROL = SHARED_REGISTERS + 0x48;
export const CRASH_PARAMETERS = SHARED_REGISTERS + 0x50;
export const CRASH_PARAMETER_COUNT = 5;

export const IOAPIC_SELECT = SHARED_REGISTERS + 0x800;
export const IOAPIC_ID = SHARED_REGISTERS + 0x804;
/** The level of each pin. */
export const IOAPIC_LEVELS = SHARED_REGISTERS + 0x808;
/** The part of `IRQ_LEVELS` that has reached the pins. */
export const IOAPIC_VMM_LEVELS = SHARED_REGISTERS + 0x80c;
/** A u64 for each pin. */
export const IOAPIC_ENTRIES = SHARED_REGISTERS + 0x810;
export const IOAPIC_PINS = 24;

export const UARTS = SHARED_REGISTERS + 0x900;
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

export const SHARED_REGISTERS_END = SHARED_REGISTERS + 0x1000;

/** For each entry of `MMIO_CLAIMS`, the 32-bit registers that a processor writes without waiting for the VMM. */
export const POSTED_WRITES = HV_BASE + 0x8000;
export const POSTED_SIZE = 256;
/** The offset of the first such register in the claim, and how many there are. */
export const POSTED_OFFSET = 0;
export const POSTED_COUNT = 4;
/** A bit for each register that has been written since the VMM last looked. Set it after the value. */
export const POSTED_MARKS = 8;
/** The latest value of each register. */
export const POSTED_VALUES = 128;
export const MAX_POSTED_REGISTERS = 32;

/** For each UART, a ring of bytes to the guest and then a ring of bytes from it. */
export const SERIAL_RINGS = HV_BASE + 0x3_0000;
export const SERIAL_RING_CAPACITY = 0x1_0000;
export const SERIAL_RING_SIZE = RING_DATA + SERIAL_RING_CAPACITY;
export const HV_END = SERIAL_RINGS + UART_COUNT * 2 * SERIAL_RING_SIZE;

/** A processor looks at the host's clock at least this often, so a far longer gap means that the host slept. */
export const LONGEST_SLEEP_MS = 2000;

/** The port of ACPI's power management timer, which is where Hyper-V has it. */
export const PM_TIMER_PORT = 0x408;
