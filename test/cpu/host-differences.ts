// Every way in which our processor may differ from the host's and still be right: what the manuals leave
// undefined, what depends on the model, what Linux hides, and where AMD differs from Intel, whom we follow.

import { type Bitness, BLOCK, type Outcome, PAGE, USER_CODE, USER_DATA } from "./arena.ts";
import type { InstructionCase } from "./case-builder.ts";
import type { Encoded } from "./encoder.ts";
import { hostFeatures, hostIsIntel } from "./native/host-processor.ts";
import { AT, FLAGS, type Registers } from "./registers.ts";
import { finalMemory, initialMemory } from "./report.ts";

/** These call the host's kernel or hypervisor, or give answers that belong to one machine or one moment. */
const MACHINE_SPECIFIC =
  /^(sys(call|enter|exitq?)|int|vmm?call|vmfunc|cpuid|rd(tscp?|rand|seed|pid|pmc)|s[gil]dt|smsw|str|x[gs]etbv|xsave.*|xrstor.*|monitor|mwait)$/;

/** The name in /proc/cpuinfo of each extension that some x86-64 processors lack, by iced's name. */
// oxfmt-ignore
const OPTIONAL: Record<string, string> = {
  SSSE3: "ssse3", SSE4_1: "sse4_1", SSE4_2: "sse4_2", POPCNT: "popcnt", MOVBE: "movbe", AES: "aes", SHA: "sha_ni",
  PCLMULQDQ: "pclmulqdq", ADX: "adx", BMI1: "bmi1", BMI2: "bmi2", LZCNT: "abm", CLFLUSHOPT: "clflushopt", CLWB: "clwb",
  AVX: "avx", AVX2: "avx2", FMA: "fma", F16C: "f16c", SMAP: "smap", INVPCID: "invpcid", FSGSBASE: "fsgsbase",
};

function hasPrefix({ bytes }: Encoded, prefix: number): boolean {
  for (const byte of bytes) {
    if (byte === prefix) return true;
    if (![0x66, 0x67, 0xf0, 0xf2, 0xf3, 0x26, 0x2e, 0x36, 0x3e, 0x64, 0x65].includes(byte) && byte >> 4 !== 4) break;
  }
  return false;
}

function differsOnAmd(encoded: Encoded, bitness: Bitness): boolean {
  const { code, flow, mnemonic } = encoded.instruction;
  // LOCK makes CR0 mean CR8, and is allowed on VERW.
  if ((/^Mov_(cr|r\d\d_cr)/.test(code) || mnemonic === "verw") && hasPrefix(encoded, 0xf0)) return true;
  // A repeat prefix decides between LOOPE and LOOPNE.
  if (mnemonic.startsWith("loop") && (hasPrefix(encoded, 0xf2) || hasPrefix(encoded, 0xf3))) return true;
  if (bitness !== 64) return false;
  // With REX.B it is an exchange.
  if (mnemonic === "pause" && (encoded.bytes.at(-2)! & 0xf1) === 0x41) return true;
  // AMD honours the operand-size prefix of a near branch, and ignores REX.W on a far pointer.
  if (/Branch|Call|Return/.test(flow) && !/_m16\d\d|^Retf|^Iret/.test(code)) return hasPrefix(encoded, 0x66);
  // It reads 32 bits for a 16-bit MOVSXD.
  return code.endsWith("m1664") || code === "Movsxd_r16_rm16";
}

/** Whether the host's processor can say what this instruction must do. The others never reach it. */
export function hostIsOracle(encoded: Encoded, bitness: Bitness): boolean {
  const { mnemonic, features, code } = encoded.instruction;
  if (MACHINE_SPECIFIC.test(mnemonic)) return false;
  if (features.some((name) => OPTIONAL[name] && !hostFeatures.has(OPTIONAL[name]))) return false;
  // The host may have given these hints a meaning. On some models UD0 and UD1 have no ModRM byte.
  if (/^(Rdssp|Cldemote|Prefetchit|Reservednop_.*0F0D|Ud[01])/.test(code)) return false;
  return hostIsIntel || !differsOnAmd(encoded, bitness);
}

/** A far call into 64-bit code from a stack that is not flat, on which a Zen 3 under a hypervisor may never make progress. */
export function hangsHost({ instruction, patches, registers }: InstructionCase): boolean {
  const { code, length } = instruction;
  if (!/^Call_(ptr|m)16/.test(code) || registers.selector("ss") === USER_DATA) return false;
  const pointers = code.startsWith("Call_ptr") ? [patches[0]!.bytes.subarray(0, length)] : patches.slice(1).map(({ bytes }) => bytes);
  return pointers.some((bytes) => bytes.at(-2) === USER_CODE);
}

/** The two outcomes of a case. Its methods make ours equal to the host's where they may differ. */
class Pair {
  readonly testCase: InstructionCase;
  readonly host: Outcome;
  readonly ours: Outcome;

  constructor(testCase: InstructionCase, host: Outcome, ours: Outcome) {
    this.testCase = testCase;
    this.host = host;
    this.ours = ours;
  }

  /** Whether the instruction ran to its end, so that INT3 or the single-step trap stopped the case. */
  get completed(): boolean {
    return this.host.registers.rip !== this.testCase.registers.rip;
  }

  ignoreBits(offset: number, mask: number): void {
    const [host, ours] = [this.host.registers.bytes, this.ours.registers.bytes];
    ours.writeInt32LE((ours.readInt32LE(offset) & ~mask) | (host.readInt32LE(offset) & mask), offset);
  }

  ignore(offset: number, size: number): void {
    this.host.registers.bytes.copy(this.ours.registers.bytes, offset, offset, offset + size);
  }

  ignoreAll(): void {
    this.ignore(0, AT.end);
    this.ours.changes = this.host.changes;
  }

  /** Ranges are relative to the memory operand. */
  ignoreMemory(...ranges: [offset: number, size: number][]): void {
    const start = this.testCase.operandOffset;
    if (start === undefined) return;
    const [initial, host, ours] = [
      initialMemory(this.testCase),
      finalMemory(this.testCase, this.host),
      finalMemory(this.testCase, this.ours),
    ];
    for (const [offset, size] of ranges)
      ours.set(host.subarray(start + offset, start + offset + size), Math.min(start + offset, ours.length));
    this.ours.changes = [];
    for (let offset = 0; offset < ours.length; offset += BLOCK) {
      const bytes = ours.subarray(offset, offset + BLOCK);
      if (!bytes.equals(initial.subarray(offset, offset + BLOCK))) this.ours.changes.push({ offset, bytes });
    }
  }

  ignoreDestination(): void {
    const { operands, operandSize } = this.testCase.instruction;
    if (operands[0]) this.ignore(AT.general + operands[0].number * 8, operandSize);
    else this.ignoreMemory([0, operandSize]);
  }
}

const SHIFTS = /^(s[ah][lr]|r[oc][lr]|sh[lr]d)$/;

function shiftCount({ instruction, patches, registers }: InstructionCase): number {
  const { code, immediate, operandSize } = instruction;
  const count = code.endsWith("_1") ? 1 : code.endsWith("CL") ? Number(registers.get("rcx") & 0xffn) : patches[0]!.bytes[immediate.offset]!;
  return count & (operandSize === 8 ? 63 : 31);
}

/** The flags that the manuals leave undefined, given this case's operands. */
export function undefinedFlags(testCase: InstructionCase): number {
  const { mnemonic, operandSize, undefinedFlags: flags } = testCase.instruction;
  if (!SHIFTS.test(mnemonic)) return flags;
  const count = shiftCount(testCase);
  if (count === 0) return 0;
  const overflow = count === 1 ? 0 : FLAGS.of;
  if (mnemonic.startsWith("r")) return overflow;
  if (mnemonic.endsWith("d")) return count > operandSize * 8 ? 0x8d5 : overflow | FLAGS.af;
  return overflow | FLAGS.af | (mnemonic !== "sar" && count >= operandSize * 8 ? FLAGS.cf : 0);
}

function ignoreUndefined(pair: Pair): void {
  const { testCase } = pair;
  const { mnemonic, code, operandSize, undefinedConditions } = testCase.instruction;
  if (!pair.completed) return;
  pair.ignoreBits(AT.rflags, undefinedFlags(testCase));
  pair.ignoreBits(AT.fsw, undefinedConditions);
  if (code === "Bswap_r16" || (/^sh[lr]d$/.test(mnemonic) && shiftCount(testCase) > operandSize * 8)) pair.ignoreDestination();
}

const [STACK_FAULT, GENERAL_PROTECTION, PAGE_FAULT, ALIGNMENT_CHECK] = [12, 13, 14, 17];
const [DEBUG, SIMD_EXCEPTION] = [1, 19];
// The x87's status word.
const [INVALID_OPERATION, PENDING_EXCEPTION, C1, C2, CONDITIONS] = [1, 0x80, 0x200, 0x400, 0x4700];
const TRANSCENDENTAL = /^(f2xm1|fyl2x(p1)?|fp(a)?tan|fsin|fcos|fsincos)$/;
const isAccessFault = ({ registers }: Outcome) => [STACK_FAULT, GENERAL_PROTECTION, PAGE_FAULT, ALIGNMENT_CHECK].includes(registers.vector);

/** When an instruction has several reasons to fault, which it reports and what it has done by then depend on the model. */
function ignoreOrderOfAccesses(pair: Pair): void {
  const { instruction, bitness, registers } = pair.testCase;
  const { mnemonic, memory, code } = instruction;
  if (!isAccessFault(pair.host) || !isAccessFault(pair.ours)) return;
  const piecewise =
    /^(cmps[bwdq]|call|retf|iret.?|enter)$/.test(mnemonic) ||
    /_m16\d\d/.test(code) ||
    memory.some(({ size }) => (size > 16 && size !== 32) || size === 14);
  // Whether an access may wrap around the end of a 4 GiB segment. Their bases are multiples of 256 MiB.
  const wraps = bitness !== 64 && (pair.ours.registers.cr2 & 0xfff_ffffn) > 0xfff_fe00n;
  // An operand that is both misaligned and out of reach.
  const misaligned = [pair.host, pair.ours].filter((outcome) => outcome.registers.vector === ALIGNMENT_CHECK).length === 1;
  if (piecewise || wraps || misaligned)
    for (const [at, size] of [
      [AT.vector, 2],
      [AT.errorCode, 16],
    ] as const)
      pair.ignore(at, size);
  if (mnemonic.startsWith("popa")) for (const i of [0, 1, 2, 3, 5, 6, 7]) pair.ignore(AT.general + i * 8, 8);
  if (piecewise || mnemonic.startsWith("pusha")) pair.ours.changes = pair.host.changes;
  if (
    /rstor|ldenv/.test(mnemonic) &&
    !pair.host.registers.bytes.subarray(AT.fxsave, AT.end).equals(registers.bytes.subarray(AT.fxsave, AT.end))
  ) {
    pair.ignore(AT.fxsave, AT.end - AT.fxsave);
  }
}

/** A fast string copy looks for an overlap only in its linear addresses, so it misses one between two views of the same memory. */
function ignoreAliasedCopy(pair: Pair): void {
  const { instruction, registers } = pair.testCase;
  if (!/^Movs[bwdq]_m/.test(instruction.code)) return;
  const inView = (address: bigint): number => Number(address & 0xfff_ffffn);
  const [from, to] = [registers.get("rsi"), registers.get("rdi")];
  const copied = Math.abs(inView(pair.host.registers.get("rsi")) - inView(from));
  const overlaps = copied > 8 && Math.abs(inView(to) - inView(from)) < copied;
  if (overlaps && from >> 28n !== to >> 28n) pair.ours.changes = pair.host.changes;
}

/** Differences that show only with some operands, so that the rest of an instruction's cases still count. */
function ignoreAmd(pair: Pair): void {
  const { instruction, registers, operandOffset } = pair.testCase;
  // Only AMD checks the alignment of an unaligned vector move, and of a whole slot for a selector.
  const wide = [16, 32].includes(instruction.memory[0]?.size ?? 0) || /^P(ush|op)[dq]_.S$/.test(instruction.code);
  if (wide && pair.host.registers.vector === ALIGNMENT_CHECK) pair.ignoreAll();
  // Only Intel checks that of SHA's operands.
  if (/^sha\d/.test(instruction.mnemonic) && pair.ours.registers.vector === GENERAL_PROTECTION && (operandOffset ?? 1) % 16)
    pair.ignoreAll();
  if (/^Push[dq]_.S$/.test(instruction.code)) {
    // Intel writes only the selector's two bytes of the slot, and AMD all of them.
    if (isAccessFault(pair.host)) pair.ignoreAll();
    else pair.ignoreMemory([2, instruction.memory[0]!.size - 2]);
  }
  // Likewise Intel reads only those two.
  if (/^Pop[dq]_.S$/.test(instruction.code) && isAccessFault(pair.host) && (operandOffset ?? 0xfff) % PAGE > PAGE - 8) pair.ignoreAll();
  // Intel drops the upper half of an offset into 32-bit code, and AMD checks it against the limit.
  if (/^(Retfq|Iretq)/.test(instruction.code) && !pair.completed && pair.ours.registers.selector("cs") !== USER_CODE) pair.ignoreAll();
  // Some models want an offset from FS or GS to be canonical, and not only the sum with the base, which here is the host kernel's.
  // A gather's indices can put that sum anywhere in the upper half.
  const { vector, cr2 } = pair.ours.registers;
  const isGather = instruction.mnemonic.includes("gather");
  if (
    pair.host.registers.vector === GENERAL_PROTECTION &&
    vector === PAGE_FAULT &&
    (cr2 >> 32n === 0xffff_8000n || (isGather && cr2 >> 63n === 1n)) &&
    /^[fg]s$/.test(instruction.memory[0]?.segment ?? "")
  ) {
    pair.ignoreAll();
  }
  // A stepped gather that faults after some of its lanes traps first on AMD. It has done the same work, and faults at the next step.
  if (isGather && !pair.completed && pair.host.registers.vector === DEBUG && isAccessFault(pair.ours)) {
    pair.ignore(AT.vector, 2);
    pair.ignore(AT.errorCode, 16);
    pair.ignoreBits(AT.rflags, FLAGS.rf);
  }
  // AMD checks the alignment of the stack that ENTER leaves, where nothing is written.
  if (instruction.mnemonic === "enter" && pair.host.registers.vector === ALIGNMENT_CHECK && pair.ours.registers.get("rsp") % 4n)
    pair.ignoreAll();
  // AMD pushes, and drops parameters, by the stack size of the segment that a far call or return goes to.
  const leavesOddStack =
    pair.testCase.bitness !== 64 && registers.selector("ss") !== USER_DATA && pair.ours.registers.selector("cs") === USER_CODE;
  if (leavesOddStack && /^(Call_(ptr|m)16|Retf._imm)/.test(instruction.code)) pair.ignoreAll();
  if (instruction.code.startsWith("Call_m16") && pair.testCase.bitness === 64) {
    if (registers.get("rsp") >> 32n || registers.get("rsp") < 16n) pair.ignoreAll();
  }
}

/**
 * Our corner cases were fitted to AMD's silicon wherever Intel's manual leaves room or is known to be loose.
 * So an Intel host decides only the rest.
 */
function ignoreIntel(pair: Pair): void {
  const { instruction, registers } = pair.testCase;
  const { mnemonic, code, repeats, memory, operands } = instruction;
  const host = pair.host.registers;
  // It sets RF in more frames, and checks the alignment of other operands.
  pair.ignoreBits(AT.rflags, FLAGS.rf);
  if ([pair.host, pair.ours].some((outcome) => outcome.registers.vector === ALIGNMENT_CHECK)) pair.ignoreAll();
  // Which of several faults comes first, how far a fast string has got, and whether MMX state is entered before it.
  if (isAccessFault(pair.host) && isAccessFault(pair.ours)) pair.ignoreAll();
  // A repeat with narrow addresses clears the registers' upper halves even for a count of zero, and one that is stepped keeps the flags.
  if (repeats && (memory[0]?.addressBits === 32 || registers.flags & FLAGS.tf)) pair.ignoreAll();
  // What an instruction has done by the time of an unmasked floating-point exception.
  if (host.bytes[AT.fsw]! & PENDING_EXCEPTION && pair.completed) pair.ignoreAll();
  if (host.vector === SIMD_EXCEPTION) pair.ignoreBits(AT.mxcsr, 0x3f);
  // How many bits one round of a partial remainder takes, and the quotient's bits when there is none.
  if (mnemonic.startsWith("fprem") && host.bytes.readUInt16LE(AT.fsw) & (C2 | INVALID_OPERATION)) pair.ignoreAll();
  if (mnemonic.startsWith("fprem") && !isNormal(registers.st(0), registers.st(1))) pair.ignoreBits(AT.fsw, CONDITIONS);
  if (/^(fu?comip?|fcmov.*|ffreep?|fxam)$/.test(mnemonic)) pair.ignoreBits(AT.fsw, C1);
  // The order in which a dot product meets its NaNs, an alias of FSTP that checks no tag, and narrow frames.
  if (
    mnemonic.includes("dpp") ||
    code.startsWith("Fstpnce") ||
    (mnemonic === "enter" && (code.startsWith("Enterw") || registers.selector("ss") !== USER_DATA))
  ) {
    pair.ignoreAll();
  }
  // Its own algorithms have their own errors, and their own answers outside a function's domain.
  if (TRANSCENDENTAL.test(mnemonic)) pair.ignoreAll();
  if (mnemonic === "lar") pair.ignoreBits(AT.general + operands[0]!.number * 8, 0xf_0000);
}

function isNormal(...values: Buffer[]): boolean {
  return values.every((value) => value[7]! & 0x80 && (value.readUInt16LE(8) & 0x7fff) % 0x7fff !== 0);
}

function ignoreWhatLinuxHides(pair: Pair): void {
  const { registers } = pair.host;
  // It reports every fault on one of its own addresses as a protection fault.
  if (registers.vector === PAGE_FAULT && registers.cr2 >= 0x7fff_ffff_f000n) pair.ignoreBits(AT.errorCode, 1);
  // The upper halves of the registers are undefined outside 64-bit mode.
  if (pair.testCase.bitness !== 64 || registers.selector("cs") !== USER_CODE) {
    for (let i = 0; i < 8; i++) pair.ignore(AT.general + i * 8 + 4, 4);
  }
  // Its return to the signal handler clears the privilege bits of a null selector.
  for (const name of ["ds", "es", "fs", "gs"] as const) {
    if (pair.ours.registers.selector(name) <= 3 && registers.selector(name) === 0) pair.ours.registers.setSelector(name, 0);
  }
}

/** Within the relative error of 1.5 * 2^-12 that the manuals allow either side. */
function ignoreEstimates(pair: Pair): void {
  const at = pair.testCase.instruction.operands[0]!.number * 16;
  for (const lane of [AT.xmm, AT.upper].flatMap((start) => [0, 4, 8, 12].map((offset) => start + at + offset))) {
    const [host, ours] = [pair.host, pair.ours].map(({ registers }) => registers.bytes.readFloatLE(lane)) as [number, number];
    const bothTiny = Math.max(Math.abs(host), Math.abs(ours)) <= 2 ** -126 * 1.001 && host !== ours;
    if (bothTiny || (host !== 0 && Number.isFinite(host) && Math.abs(ours / host - 1) <= 3 * 2 ** -12)) pair.ignore(lane, 4);
  }
}

/** An 80-bit value as a count of units in the last place. */
function ordinal(registers: Registers, i: number): bigint {
  const value = registers.st(i);
  return (BigInt(value.readUInt16LE(8)) << 63n) | BigInt.asUintN(63, value.readBigUInt64LE());
}

function ignoreLastBit(pair: Pair): void {
  for (const i of [0, 1]) {
    const distance = ordinal(pair.host.registers, i) - ordinal(pair.ours.registers, i);
    if (distance === 1n || distance === -1n) pair.ignore(AT.st + i * 16, 10);
  }
  // C1 says which way that bit was rounded.
  pair.ignoreBits(AT.fsw, C1);
}

function ignoreModelSpecific(pair: Pair): void {
  const { mnemonic, memory, code } = pair.testCase.instruction;
  if (/^v?(rcp|rsqrt)[ps]s$/.test(mnemonic)) ignoreEstimates(pair);
  if (TRANSCENDENTAL.test(mnemonic)) ignoreLastBit(pair);
  // Whether bytes that the mask leaves out can fault.
  if (/^v?maskmov(q|dqu)$/.test(mnemonic) && isAccessFault(pair.host) !== isAccessFault(pair.ours)) pair.ignoreAll();
  // Whether a null selector clears the base.
  if (/^(Mov_Sreg|Pop._[FG]S|L[fg]s_)/.test(code)) {
    for (const [name, at] of [
      ["fs", AT.fsBase],
      ["gs", AT.gsBase],
    ] as const)
      if (pair.host.registers.selector(name) <= 3) pair.ignore(at, 8);
  }
  // The last instruction's opcode and addresses, which only some models keep, and the mask of MXCSR's bits.
  if (mnemonic.startsWith("fxsave")) pair.ignoreMemory([6, 18], [28, 4]);
  if (/^fn?(stenv|save)$/.test(mnemonic)) pair.ignoreMemory(/14|94/.test(memory[0]!.type) ? [6, 8] : [12, 16]);
}

/** Changes `ours` so that only real disagreements with `host` remain. */
export function forgiveKnownDifferences(testCase: InstructionCase, host: Outcome, ours: Outcome): void {
  const pair = new Pair(testCase, host, ours);
  ignoreUndefined(pair);
  ignoreOrderOfAccesses(pair);
  ignoreAliasedCopy(pair);
  (hostIsIntel ? ignoreIntel : ignoreAmd)(pair);
  ignoreWhatLinuxHides(pair);
  ignoreModelSpecific(pair);
}
