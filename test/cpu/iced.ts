// iced-x86 is an independent decoder. It tells the generator what an instruction touches, and is the oracle
// for our decoder. Its objects live in its own WebAssembly memory, so this file hands out plain data.

import iced from "iced-x86";
import type { Bitness } from "./arena.ts";

const { Decoder, DecoderOptions, FlowControl, Formatter, FormatterSyntax, InstructionInfoFactory } = iced;
const { Code, CpuidFeature, MemorySize, MemorySizeExt, Mnemonic, OpAccess, OpKind, Register, RegisterExt } = iced;

export interface RegisterUse {
  /** "gpr", "xmm" for a vector register of any size, "mm", "st" or "other". */
  file: string;
  number: number;
}

export interface MemoryUse {
  segment: string;
  /** The numbers of general registers. */
  base: number | undefined;
  index: number | undefined;
  /** For a gather, the number of the vector register that holds the indices. */
  vectorIndex: number | undefined;
  scale: number;
  displacement: bigint;
  /** 0 when the address has no register. */
  addressBits: number;
  /** iced's name for what is there, such as "Float32" or "FpuEnv28", and for one element of it. */
  type: string;
  elementType: string;
  size: number;
}

export interface Span {
  offset: number;
  size: number;
}

export interface Instruction {
  length: number;
  /** In lower case. */
  mnemonic: string;
  /** iced's name for the form, such as "Add_rm32_imm8". */
  code: string;
  features: string[];
  /** iced's name, such as "Next", "Return" or "IndirectCall". */
  flow: string;
  repeats: boolean;
  ipRelative: boolean;
  /** Whether it changes an arithmetic flag. */
  writesFlags: boolean;
  /** As bits of RFLAGS, and of the x87 status word. */
  undefinedFlags: number;
  undefinedConditions: number;
  /** What the register or memory operand holds. */
  elementType: string;
  /** The size of the first operand, in bytes. */
  operandSize: number;
  /** One for each operand that is a register, by position. */
  operands: (RegisterUse | undefined)[];
  registers: RegisterUse[];
  memory: MemoryUse[];
  displacement: Span;
  immediate: Span;
  secondImmediate: Span;
}

function consume<T extends { free(): void }, R>(object: T, use: (object: T) => R): R {
  try {
    return use(object);
  } finally {
    object.free();
  }
}

function decode<R>(
  bytes: Uint8Array,
  bitness: Bitness,
  ip: bigint,
  options: number,
  use: (instruction: iced.Instruction, decoder: iced.Decoder) => R,
): R {
  return consume(new Decoder(bitness, bytes, options), (decoder) => {
    decoder.ip = ip;
    return consume(decoder.decode(), (instruction) => use(instruction, decoder));
  });
}

const REGISTER_USES: RegisterUse[] = [];

function registerUse(register: iced.Register): RegisterUse {
  const known = REGISTER_USES[register];
  if (known) return known;
  const name = /^([XYZ]MM|MM|ST)/.exec(Register[register]!)?.[0].toLowerCase().replace(/^[yz]/, "x") ?? "other";
  return (REGISTER_USES[register] = RegisterExt.isGPR(register)
    ? { file: "gpr", number: RegisterExt.fullRegister(register) - Register.RAX }
    : { file: name, number: RegisterExt.number(register) });
}

function generalNumber(register: iced.Register): number | undefined {
  const { file, number } = registerUse(register);
  return file === "gpr" ? number : undefined;
}

function memoryUse(memory: iced.UsedMemory): MemoryUse {
  const size = memory.memorySize;
  return {
    segment: Register[memory.segment]!.toLowerCase(),
    base: generalNumber(memory.base),
    index: generalNumber(memory.index),
    vectorIndex: memory.vsibSize ? registerUse(memory.index).number : undefined,
    scale: memory.scale,
    displacement: memory.displacement,
    addressBits: memory.vsibSize ? 8 << memory.addressSize : 8 * (RegisterExt.size(memory.base) || RegisterExt.size(memory.index)),
    type: MemorySize[size]!,
    elementType: MemorySize[MemorySizeExt.elementType(size)]!,
    size: MemorySizeExt.size(size),
  };
}

/** Moves iced's flag bits, from bit `first` on, to the given positions. */
function spread(bits: number, first: number, positions: number[]): number {
  return positions.reduce((mask, position, i) => mask | (((bits >> (first + i)) & 1) << position), 0);
}

const infoFactory = new InstructionInfoFactory();
const formatter = new Formatter(FormatterSyntax.Intel);

/** Describes the first instruction of `bytes`. A misplaced LOCK is let through: it is a case like any other. */
export function analyze(bytes: Uint8Array, bitness: Bitness, ip: bigint): Instruction | undefined {
  return decode(bytes, bitness, ip, DecoderOptions.NoInvalidCheck, (instruction, decoder) => {
    if (instruction.isInvalid) return undefined;
    const operands = Array.from({ length: instruction.opCount }, (_, i) =>
      instruction.opKind(i) === OpKind.Register ? registerUse(instruction.opRegister(i)) : undefined,
    );
    const uses = consume(infoFactory.info(instruction), (info) => ({
      registers: info.usedRegisters().map((used: iced.UsedRegister) => consume(used, () => registerUse(used.register))),
      memory: info
        .usedMemory()
        .flatMap((used: iced.UsedMemory) => consume(used, () => (used.access === OpAccess.NoMemAccess ? [] : [memoryUse(used)]))),
    }));
    const spans = consume(decoder.getConstantOffsets(instruction), (at) => ({
      displacement: { offset: at.displacementOffset, size: at.displacementSize },
      immediate: { offset: at.immediateOffset, size: at.immediateSize },
      secondImmediate: { offset: at.immediateOffset2, size: at.immediateSize2 },
    }));
    return {
      length: instruction.length,
      mnemonic: Mnemonic[instruction.mnemonic]!.toLowerCase(),
      code: Code[instruction.code]!,
      features: Array.from(instruction.cpuidFeatures(), (feature) => CpuidFeature[feature]!),
      flow: FlowControl[instruction.flowControl]!,
      repeats: instruction.isStringInstruction && (instruction.hasRepePrefix || instruction.hasRepnePrefix),
      ipRelative: instruction.isIpRelMemoryOperand,
      writesFlags: (instruction.rflagsModified & 0x3f) !== 0,
      undefinedFlags: spread(instruction.rflagsUndefined, 0, [11, 7, 6, 4, 0, 2]),
      undefinedConditions: spread(instruction.rflagsUndefined, 10, [8, 9, 10, 14]),
      elementType: MemorySize[MemorySizeExt.elementType(instruction.memorySize)]!,
      operandSize: operands[0] ? RegisterExt.size(instruction.op0Register) : MemorySizeExt.size(instruction.memorySize),
      operands,
      ...uses,
      ...spans,
    };
  });
}

export interface Verdict {
  length: number;
  code: string;
  mnemonic: string;
  features: string[];
}

/** What an Intel processor with every extension makes of `bytes`: nothing, if they are invalid. */
export function judge(bytes: Uint8Array, bitness: Bitness): Verdict | undefined {
  return decode(bytes, bitness, 0n, DecoderOptions.None, (instruction) => {
    if (instruction.isInvalid) return undefined;
    return {
      length: instruction.length,
      code: Code[instruction.code]!,
      mnemonic: Mnemonic[instruction.mnemonic]!.toLowerCase(),
      features: Array.from(instruction.cpuidFeatures(), (feature) => CpuidFeature[feature]!),
    };
  });
}

/** One line for each instruction: its address, bytes and text. */
export function disassemble(bytes: Uint8Array, bitness: Bitness, ip: bigint): string[] {
  const lines: string[] = [];
  for (let at = 0; at < bytes.length;) {
    const address = ip + BigInt(at);
    decode(bytes.subarray(at, at + 15), bitness, address, DecoderOptions.NoInvalidCheck, (instruction) => {
      const code = Buffer.from(bytes.subarray(at, (at += Math.max(1, instruction.length)))).toString("hex");
      lines.push(`${address.toString(16)}  ${code.padEnd(22)} ${formatter.format(instruction)}`);
    });
  }
  return lines;
}
