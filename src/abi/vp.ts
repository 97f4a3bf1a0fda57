// Where a virtual processor's registers lie in its arena. Fields are u64 unless noted.

import { VP_BASE } from "./arena";

/** Sixteen general registers, in the order of their encoding. */
export const GPR = VP_BASE;
export const RAX = GPR;
export const RCX = GPR + 0x08;
export const RDX = GPR + 0x10;
export const RBX = GPR + 0x18;
export const RSP = GPR + 0x20;
export const RBP = GPR + 0x28;
export const RSI = GPR + 0x30;
export const RDI = GPR + 0x38;
export const R8 = GPR + 0x40;
export const R11 = GPR + 0x58;
/** While an instruction's handler runs, this is the address of the next instruction. */
export const RIP = GPR + 0x80;
/** Always zero: the base or index of an address that has none. */
export const NO_REGISTER = GPR + 0x88;

/** RFLAGS without its six arithmetic flags. The module's `readRflags` and `writeRflags` give the whole. */
export const SYSTEM_FLAGS = VP_BASE + 0x90;
/** The arithmetic flags, as the operation that last set them. See asm/cpu/state/flags.ts. */
export const FLAG_OPERATION = VP_BASE + 0x98;
export const FLAG_A = VP_BASE + 0xa0;
export const FLAG_B = VP_BASE + 0xa8;
export const FLAG_C = VP_BASE + 0xb0;

/** i32: instructions left in this slice. */
export const BUDGET = VP_BASE + 0xb8;
/** u8: the instruction that is running has raised an exception. */
export const FAULTED = VP_BASE + 0xbc;
/** u8, directly after FAULTED: return to the run loop after this instruction. */
export const LEAVE_BLOCK = VP_BASE + 0xbd;
/** u8: an interrupt waits for RFLAGS.IF. */
export const INTERRUPT_WAITING = VP_BASE + 0xbe;
/** u8: what instructions are decoded and translated for. See asm/cpu/state/mode.ts. */
export const MODE = VP_BASE + 0xbf;
/** No interrupt is taken while RIP equals this. STI and loads of SS set it. All ones for none. */
export const SHADOW_RIP = VP_BASE + 0xc0;
/** u8 each. */
export const HALTED = VP_BASE + 0xc8;
export const NMI_PENDING = VP_BASE + 0xc9;
export const NMI_BLOCKED = VP_BASE + 0xca;
/** The processor is halted, and only a start-up IPI ends that. */
export const AWAITS_STARTUP = VP_BASE + 0xcb;
/** Another NMI came while one was waiting for the end of the slice. A real processor would have been in its handler by then. */
export const SECOND_NMI_PENDING = VP_BASE + 0xcc;

/** ES, CS, SS, DS, FS, GS, LDTR and TR, each laid out as Hyper-V's HV_X64_SEGMENT_REGISTER. */
export const SEGMENTS = VP_BASE + 0x100;
export const SEGMENT_SIZE = 16;
export const SEGMENT_BASE = 0;
/** u32, in bytes. */
export const SEGMENT_LIMIT = 8;
/** u16. */
export const SEGMENT_SELECTOR = 12;
/** u16: bits 55:40 of the descriptor. Without the present bit, the segment is unusable. */
export const SEGMENT_ATTRIBUTES = 14;
/** Each has a base and a limit, at a segment's offsets. */
export const GDTR = VP_BASE + 0x180;
export const IDTR = VP_BASE + 0x190;

export const CR0 = VP_BASE + 0x1a0;
export const CR2 = VP_BASE + 0x1a8;
export const CR3 = VP_BASE + 0x1b0;
export const CR4 = VP_BASE + 0x1b8;
export const EFER = VP_BASE + 0x1c0;
export const XCR0 = VP_BASE + 0x1c8;
/** DR0 to DR3. */
export const DEBUG_ADDRESSES = VP_BASE + 0x1d0;
export const DR6 = VP_BASE + 0x1f0;
export const DR7 = VP_BASE + 0x1f8;
/** 512 bytes for model-specific registers. asm/cpu/system divides them. */
export const MSRS = VP_BASE + 0x200;

/** Sixteen vector registers of 32 bytes. An XMM register is the lower half of one. */
export const XMM = VP_BASE + 0x400;
export const UPPER_HALF = 16;
export const VECTOR_SHIFT = 5;
export const VECTOR_SIZE = 1 << VECTOR_SHIFT;
export const VECTOR_COUNT = 16;
/** The eight physical x87 registers, 16 bytes apart: significand u64, then sign and exponent u16. MMi is the significand of the ith. */
export const X87_REGISTERS = VP_BASE + 0x600;
/** u32. */
export const MXCSR = VP_BASE + 0x680;
/** u16. */
export const X87_CONTROL = VP_BASE + 0x684;
/** u16, with the top of the stack in bits 13:11. */
export const X87_STATUS = VP_BASE + 0x686;
/** u8: one bit for each physical register that is not empty, as FXSAVE stores it. */
export const X87_TAGS = VP_BASE + 0x688;
/** u16. */
export const X87_LAST_OPCODE = VP_BASE + 0x68a;
export const X87_LAST_IP = VP_BASE + 0x690;
export const X87_LAST_OPERAND = VP_BASE + 0x698;
/** The end of the architectural state. */
export const VP_STATE_END = VP_BASE + 0x700;

/** One u64 for each name in `COUNTER_NAMES` of src/hv/counters.ts. */
export const COUNTERS = VP_BASE + 0x700;
export const COUNT_INTERPRETED = COUNTERS;
export const COUNT_TRANSLATED = COUNTERS + 0x08;
export const COUNT_TLB_MISSES = COUNTERS + 0x10;
export const COUNT_TLB_FLUSHES = COUNTERS + 0x18;
export const COUNT_EXCEPTIONS = COUNTERS + 0x20;
export const COUNT_INTERRUPTS = COUNTERS + 0x28;
export const COUNT_BLOCKS = COUNTERS + 0x30;
export const COUNT_REGIONS = COUNTERS + 0x38;
export const COUNT_MODULES = COUNTERS + 0x40;
export const COUNT_CODE_BYTES = COUNTERS + 0x48;
export const COUNT_COMPILE_MICROSECONDS = COUNTERS + 0x50;
export const COUNT_INVALIDATED_PAGES = COUNTERS + 0x58;
export const COUNT_CACHE_FLUSHES = COUNTERS + 0x60;
export const COUNT_EXIT_BUDGET = COUNTERS + 0x68;
export const COUNT_EXIT_UNTRANSLATED = COUNTERS + 0x70;
export const COUNT_EXIT_INTERPRET = COUNTERS + 0x78;
export const COUNT_EXIT_HANDLER = COUNTERS + 0x80;

// Why the module's `run` returned.
/** The platform has asked for it. */
export const EXIT_ATTENTION = 1;
/** The processor waits for an interrupt. */
export const EXIT_HALTED = 2;
export const EXIT_TRIPLE_FAULT = 3;
/** The guest has jumped to the reset vector. */
export const EXIT_RESET_VECTOR = 4;
/** One of a debugger's traps has sprung. */
export const EXIT_TRAP = 5;
/** The guest has dispatched a processor of a child partition. */
export const EXIT_DISPATCH = 6;
/** A child has done something that its parent must handle. */
export const EXIT_INTERCEPT = 7;

// The accesses that spring a debugger's trap. See asm/code/traps.ts.
export const TRAP_READ = 1;
export const TRAP_WRITE = 2;
export const TRAP_EXECUTE = 4;
export const MAX_TRAPS = 1024;
