// The state of child partitions. It lies behind guest RAM, at the address in `NESTED_AREA`, and only a machine with the option `nested`
// has it. Fields are u32 unless marked, and a field that names a record holds its address.

import { STAGE_SIZE, STAGE_TABLE_SIZE } from "./second-stage";

export const MAX_CHILDREN = 32;
export const MAX_VPS_OF_CHILD = 16;
/** Of all children together. */
export const MAX_CHILD_VPS = 64;
export const MAX_STAGE_TABLES = 8192;
export const MAX_DOORBELLS = 512;
export const MAX_FAULT_RULES = 32;
export const MAX_CPUID_RULES = 256;

// ---- A child partition's record. It starts with its second stage. ----

export const CHILD_SIZE = 0x8000;
/** Laid out as the start of `SHARED_REGISTERS` is. */
export const CHILD_REGISTERS = STAGE_SIZE;
export const CHILD_REGISTERS_SIZE = 0x100;
/** u64, or zero while the record is free. */
export const CHILD_ID = 0x1800;
export const CHILD_STATE = 0x1808;
export const CHILD_FLAGS = 0x180c;
/** The flag with which the child's processors have local APICs. */
export const CREATED_WITH_APIC = 1 << 13;
/** The bits of the property SyntheticProcFeatures. */
export const CHILD_FEATURES = 0x1810;
export const FEATURE_HYPERVISOR = 1 << 0;
export const FEATURE_HV1 = 1 << 1;
export const FEATURE_REFERENCE_COUNTER = 1 << 3;
export const FEATURE_SYNIC = 1 << 4;
export const FEATURE_TIMERS = 1 << 5;
export const FEATURE_APIC_MSRS = 1 << 6;
export const FEATURE_HYPERCALLS = 1 << 7;
export const FEATURE_VP_INDEX = 1 << 8;
export const FEATURE_REFERENCE_TSC = 1 << 9;
export const FEATURE_IDLE = 1 << 10;
export const FEATURE_FREQUENCIES = 1 << 11;
export const FEATURE_DIRECT_TIMERS = 1 << 22;
export const FEATURE_PROCESSOR_SETS = 1 << 24;
export const FEATURE_FLUSHES = 1 << 25;
export const FEATURE_IPIS = 1 << 26;
export const FEATURE_SPIN_WAIT = 1 << 27;
/** A bit for each index that has a processor. */
export const CHILD_VP_SET = 0x1814;
/** u64: the machine's time when the child's was zero. */
export const CHILD_TIME_ORIGIN = 0x1818;
/** u64: the machine's time at which the child's stands still, or all ones. */
export const CHILD_FROZEN_AT = 0x1820;
/** An unknown MSR reads as zero, and ignores writes. */
export const CHILD_IGNORES_MSRS = 0x1828;
export const CHILD_TRACKS_ACCESS = 0x182c;
/** A bit for each vector that the parent intercepts. */
export const CHILD_EXCEPTION_INTERCEPTS = 0x1830;
/** A bit for each `INTERCEPT_*` kind that is optional, and that the parent has asked for. */
export const CHILD_INTERCEPTS = 0x1834;
/** The pool of deposited pages. See src/hv/nested/pool.ts. */
export const CHILD_POOL = 0x1840;
/** Three u64: the processor features, in two banks, and the XSAVE features that the child lacks. */
export const CHILD_DISABLED_FEATURES = 0x1850;
/** Two pages of the parent's, each as its number plus one: for the child's own statistics and for the parent's. */
export const CHILD_STATISTICS_PAGES = 0x1868;
/** How many of its pages are mapped, how many of those it may use, and how many are parts of 2 MiB. */
export const CHILD_MAPPED_PAGES = 0x1870;
export const CHILD_PRESENT_PAGES = 0x1874;
export const CHILD_LARGE_PAGES = 0x1878;
/** u64: how many calls have changed its map. */
export const CHILD_MAP_CHANGES = 0x1880;
/** For each index, the processor's record. */
export const CHILD_VPS = 0x1900;
/** How many leaves of CPUID the parent intercepts, and then the leaves. */
export const CHILD_CPUID_INTERCEPTS = 0x1a00;
export const MAX_CPUID_INTERCEPTS = 63;
export const CHILD_HYPERCALL_PAGE = 0x2000;
export const CHILD_TSC_PAGE = 0x3000;
/** The rules that hold for all of its processors. */
export const CHILD_CPUID_RULES = 0x4000;

// A list of CPUID rules has their count, and then the rules from `CPUID_FIRST_RULE` on. Each changes some bits of a result, in order.
export const CPUID_FIRST_RULE = 16;
export const CPUID_RULE_SIZE = 48;
export const CPUID_LEAF = 0;
export const CPUID_SUBLEAF = 4;
/** Zero if the rule holds for every subleaf. */
export const CPUID_HAS_SUBLEAF = 8;
/** EAX, EBX, ECX and EDX, and then for each the bits that it replaces. */
export const CPUID_VALUES = 16;
export const CPUID_MASKS = 32;

// ---- A child processor's record. It starts with its registers, APIC, SynIC and timers, laid out as an arena does. ----

export const CHILD_VP_SIZE = 0x2_a000;
/** Its partition's record, or zero while this record is free. */
export const VP_PARTITION = 0x2000;
export const VP_INDEX = 0x2004;
/** The parent's processor that runs it, or ran it last. That one signals the parent when it can run again. */
export const VP_HOST = 0x2008;
/** Not zero from a dispatch until its end. Other threads sleep on this word. */
export const VP_CLAIMED = 0x200c;
/** Why its last dispatch ended as blocked, or zero once the parent has been signalled. */
export const VP_WAITS = 0x2010;
export const WAITS_FOR_EVENT = 1;
/** It spins, and another of its partition needs the time. */
export const WAITS_FOR_SIBLING = 2;
/** u64: the machine's time at which a wait for a sibling ends. */
export const VP_WAIT_END = 0x2018;
/** A bit for each of the suspend registers, by its name. */
export const VP_SUSPENDED = 0x2020;
/** What it asked for in its last slice: a wish of asm/hv/vp/spinning.ts. */
export const VP_WISH = 0x2024;
export const WISH_TO_GIVE_WAY = 1;
export const WISH_TO_IDLE = 2;
/** The vector of a level-triggered interrupt that it has ended, until the parent hears of that. */
export const VP_ENDED_VECTOR = 0x2028;
/** Four pages of the parent's, each as its number plus one: for the registers, for intercepts, and for the two kinds of statistics. */
export const VP_PARENT_PAGES = 0x2030;
/** One u64 for each name in `VP_COUNTERS` of src/hv/nested/child-vp.ts. */
export const VP_COUNTERS = 0x2040;

// What the last intercept was about.
export const INTERCEPT_KIND = 0x2100;
export const INTERCEPT_UNMAPPED = 1;
export const INTERCEPT_FORBIDDEN = 2;
export const INTERCEPT_PORT = 3;
export const INTERCEPT_MSR = 4;
export const INTERCEPT_CPUID = 5;
export const INTERCEPT_EXCEPTION = 6;
export const INTERCEPT_HYPERCALL = 7;
export const INTERCEPT_ACCESS = 0x2104;
export const ACCESS_READ = 0;
export const ACCESS_WRITE = 1;
export const ACCESS_EXECUTE = 2;
/** u64: a guest-physical address, or the number of the port, MSR, leaf or vector. */
export const INTERCEPT_SUBJECT = 0x2108;
/** u64: the linear address of an access or of a page fault. */
export const INTERCEPT_LINEAR = 0x2110;
/** For memory and exceptions, the byte of information that the message has. For a port, the size. */
export const INTERCEPT_DETAIL = 0x2118;
export const INTERCEPT_ERROR_CODE = 0x211c;
/** How many of `INSTRUCTION_BYTES` could be fetched, and the instruction's length if they hold all of it. */
export const INSTRUCTION_FETCHED = 0x2120;
export const INSTRUCTION_LENGTH = 0x2124;
export const INSTRUCTION_OPCODE = 0x2128;
export const INSTRUCTION_REPEATS = 0x212c;
/** 16 bytes, and room for the decoder to read ahead. */
export const INSTRUCTION_BYTES = 0x2140;
/** 16 bytes: what CPUID gives. */
export const VP_CPUID_RESULT = 0x2180;

export const VP_MESSAGE_PAGE = 0x3000;
export const VP_EVENT_PAGE = 0x4000;
export const VP_CPUID_RULES = 0x5000;
/** Laid out as mailbox.ts says. */
export const VP_MAILBOX = 0x9000;

// ---- A doorbell: a port of the parent's that a child rings by writing to an address. ----

export const DOORBELL_SIZE = 48;
/** The port's ID, or zero while the record is free. */
export const DOORBELL_PORT = 0;
export const DOORBELL_SINT = 4;
export const DOORBELL_TARGET_VP = 8;
/** The child that may be connected to the port. */
export const DOORBELL_OWNER = 12;
/** The same while it is connected, and otherwise zero. */
export const DOORBELL_RINGER = 16;
export const DOORBELL_CONNECTION = 20;
/** u64 each. */
export const DOORBELL_ADDRESS = 24;
export const DOORBELL_VALUE = 32;
export const DOORBELL_FLAGS = 40;
/** Zero for a write of any size, and otherwise one more than the size's logarithm. */
export const DOORBELL_SIZE_BITS = 7;
export const DOORBELL_ANY_VALUE = 0x8000_0000;
/** It has been rung, and that is not in the parent's ring yet. */
export const DOORBELL_RUNG = 44;

// ---- The area as a whole. ----

/** Held during each of the parent's calls that concern children, and while it is signalled. */
export const AREA_LOCK = 0;
/** u64: how many children there have been. */
export const AREA_CREATED = 0x48;
/** The parent's own pool. */
export const AREA_POOL = 0x50;
/** How many tables have ever been used, and the first of a list of those that are free again. */
export const AREA_TABLES_USED = 0x60;
export const AREA_FREE_TABLE = 0x64;
/** No record of a processor, and no doorbell, is in use from these indexes on. */
export const AREA_VP_END = 0x68;
export const AREA_DOORBELL_END = 0x6c;
/** Some doorbell may have `DOORBELL_RUNG`. */
export const AREA_RUNG = 0x70;
/** The pages for the parent's own statistics, each as its number plus one: the partition's, and then each processor's. */
export const AREA_STATISTICS_PAGES = 0x80;
/** How many rules there are for failing hypercalls. A reset of the machine keeps them. */
export const AREA_FAULT_COUNT = 0x800;
export const AREA_FAULT_RULES = 0x810;
export const AREA_DOORBELLS = 0x1000;
export const AREA_CHILDREN = 0x1_0000;
export const AREA_VPS = AREA_CHILDREN + MAX_CHILDREN * CHILD_SIZE;
/** For each page of the shared memory, its link in a pool's list, or zero if it is not deposited. */
export const AREA_DEPOSITS = AREA_VPS + MAX_CHILD_VPS * CHILD_VP_SIZE;
export const AREA_TABLES = AREA_DEPOSITS + 0x40_0000;
export const AREA_SIZE = AREA_TABLES + MAX_STAGE_TABLES * STAGE_TABLE_SIZE;
