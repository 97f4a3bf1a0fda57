// A virtual processor's mailbox: the part of its arena that other threads may use while it runs. Change these words
// with atomic operations only. Fields are u32 unless marked.

import { MAILBOX } from "./arena";
import { RING_DATA } from "./ring";

/** `ATTENTION_*` bits, set by the VMM or by another processor. A halted processor sleeps on this word. */
export const ATTENTION = MAILBOX;
/** Leave the run loop. The VMM clears this bit; the processor clears the others. */
export const ATTENTION_HOLD = 1;
export const ATTENTION_IRQ = 2;
export const ATTENTION_MESSAGE = 4;
export const ATTENTION_EVENT = 8;
export const ATTENTION_SERIAL = 16;
/** Flush the TLB, and then ring `DOORBELL_TLB_FLUSHED`. */
export const ATTENTION_FLUSH_TLB = 32;
export const ATTENTION_INJECT = 64;
/** For a parent's processor: a child's may be able to run again, or has rung a doorbell. */
export const ATTENTION_CHILDREN = 128;
/** For a child's processor: stop waiting. */
export const ATTENTION_WAKE = 256;
/** A bit for each SINT that has flags in `EVENT_FLAGS`. */
export const SIGNALED_SINTS = MAILBOX + 0x04;

/** What other processors have asked of this one's TLBs. See asm/mmu/requests.ts. */
export const REQUESTS = MAILBOX + 0x08;
/** It is odd while the processor may run guest code, and grows with each answer. See asm/hv/vp/presence.ts. */
export const PRESENCE = MAILBOX + 0x0c;
/** The INIT and the start-up IPI that the processor has yet to take. The low byte is the vector of the latter. */
export const STARTUP = MAILBOX + 0x10;
export const STARTUP_INIT = 0x100;
export const STARTUP_SIPI = 0x200;
/**
 * u64. The low half is zero while the processor's state is at home, in its arena or its record. Otherwise it is the address of the
 * state, plus one. The high half counts the moves.
 */
export const PLACE = MAILBOX + 0x18;

/** A bit for each vector that another thread has sent to the local APIC. Vector 2 is the NMI. */
export const INJECTED = MAILBOX + 0x200;
/** The same for level-triggered interrupts. It follows `INJECTED` directly. */
export const INJECTED_LEVELS = MAILBOX + 0x220;
export const INJECTED_WORDS = 16;
/** The pages that `REQUESTS` concerns, each a u64. */
export const REQUESTED_PAGES = MAILBOX + 0x300;
export const MAX_REQUESTED_PAGES = 32;

/** The kind of the exit that waits for the VMM. The processor sleeps until the kind is `EXIT_NONE`. */
export const EXIT_KIND = MAILBOX + 0x40;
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
/** The payload is a `Retargeting` of src/hv/device-interrupts.ts. The answer is whether the interrupt exists. */
export const EXIT_RETARGET_INTERRUPT = 9;
export const EXIT_SIZE = MAILBOX + 0x44;
/** u64 */
export const EXIT_ADDRESS = MAILBOX + 0x48;
/** u64 */
export const EXIT_VALUE = MAILBOX + 0x50;
/** Set with an answer: the instruction must have no effect, and start again. */
export const EXIT_ABANDONED = MAILBOX + 0x58;
/** 240 bytes. */
export const EXIT_PAYLOAD = MAILBOX + 0x60;

/** Event flags on their way to the guest's event page, and laid out like it. */
export const EVENT_FLAGS = MAILBOX + 0x1000;
/** What a SINT has of the message page, and of the event page. */
export const SINT_SLOT_SIZE = 256;

/** For each SINT, a ring of whole messages as they will appear in its slot. */
export const MESSAGE_QUEUES = MAILBOX + 0x1_0000;
export const MESSAGE_QUEUE_DEPTH = 16;
export const MESSAGE_QUEUE_SIZE = RING_DATA + MESSAGE_QUEUE_DEPTH * SINT_SLOT_SIZE;
export const MESSAGE_TYPE = 0;
/** u8 */
export const MESSAGE_SIZE = 4;
/** u8 */
export const MESSAGE_FLAGS = 5;
export const MESSAGE_PAYLOAD = 16;
