// From bytes to an Instruction.

import { GPR, NO_REGISTER, RAX, RBP, RCX, RDX, RIP, RSP, VECTOR_SHIFT, X87_REGISTERS, XMM } from "../../../src/abi/vp";
import { runLocked } from "../../mmu/locked";
import { raiseGp, raiseUd } from "../state/fault";
import { isV3 } from "../state/model";
import { DS, FS, segmentAt, signExtend, sizeMask, SS } from "../state/registers";
import {
  FIRST_HANDLER, IN_MEMORY, Instruction, MAX_LENGTH, NO_OPERAND, PREFIX_LOCK, PREFIX_REP, PREFIX_REPNE, PREFIX_REX, REX_B, REX_W, REX_X,
} from "./instruction";
import {
  ALWAYS_LOCKED, ANY_PREFIX, candidates, DEFAULT_64, FORCED_64, Form, form, formAt, HAS_MODRM, IGNORES_MOD, INVALID_64,
  KIND_CL, KIND_DX, KIND_ONE, LOCKABLE, MAP_0F, MAP_0F38, MAP_0F3A, MAP_VEX, MEMORY_ONLY, NEEDS_W0, NEEDS_W1, NO_PREFIX, NO_REPEAT, ONLY_64,
  REGISTER_ONLY, VECTOR_INDEX,
} from "./table";
import { excludedBy, mandatoryPrefixOf, mapOf, prefixesOf, readVex, registerOf, startsVex, TWO_BYTE_VEX } from "./vex";

// The first rows of the table, for bytes that are no instruction.
export const INVALID_FORM: u32 = 0;
const OVERLONG_FORM: u32 = 1;

export function defineInvalidForms(): void {
  form("", "(invalid)", "", (_: Instruction): void => raiseUd(), "ends");
  form("", "(too long)", "", (_: Instruction): void => raiseGp(0), "ends");
}

const NO_SEGMENT: u32 = 0xff;
const NONE: u32 = NO_REGISTER - GPR;
/** The base and the index of each 16-bit form of address, as offsets from GPR: BX is 24, BP 40, SI 48 and DI 56. */
const BASES_16 = memory.data<u8>([24, 24, 40, 40, 48, 56, 40, 24]);
const INDEXES_16 = memory.data<u8>([48, 56, 48, 56]);

/** The next byte. It may pass the bytes that are available, which is noticed at the end. */
let cursor: usize = 0;
let immediates: u32 = 0;
/** The size of the operand that `decodeOperand` last returned. */
let decodedSize: u32 = 0;
/** The number in VEX.vvvv. */
let vexRegister: u32 = 0;

@inline function nextByte(): u32 {
  return load<u8>(cursor++);
}

function nextSigned(size: u32): i64 {
  const value = signExtend(load<u64>(cursor), size);
  cursor += size;
  return value;
}

function decodeAddress16(i: Instruction, mod: u32, rm: u32): void {
  i.base = load<u8>(BASES_16 + rm);
  if (rm < 4) i.index = load<u8>(INDEXES_16 + rm);
  if (mod == 0 && rm == 6) i.base = <u8>NONE;
  if (mod != 0 || rm == 6) i.displacement = nextSigned(mod == 1 ? 1 : 2);
}

/** With `vectorIndex`, the index is the number of a vector register, times 8. */
function decodeAddress(i: Instruction, codeSize: u32, vectorIndex: bool): void {
  const mod = <u32>i.modrm >> 6;
  const rm = <u32>i.modrm & 7;
  if (i.addressSize == 2) return decodeAddress16(i, mod, rm);
  let base = rm;
  if (rm == 4) {
    const sib = nextByte();
    const index = ((sib >> 3) & 7) | (i.prefixes & REX_X ? 8 : 0);
    if (index != 4 || vectorIndex) {
      i.index = <u8>(index << 3);
      i.scale = <u8>(sib >> 6);
    }
    base = sib & 7;
  }
  if (mod == 0 && base == 5) {
    if (rm == 5 && codeSize == 8) i.base = <u8>(RIP - GPR);
    i.displacement = nextSigned(4);
    return;
  }
  i.base = <u8>((base | (i.prefixes & REX_B ? 8 : 0)) << 3);
  if (mod != 0) i.displacement = nextSigned(mod == 1 ? 1 : 4);
}

function sizeOf(i: Instruction, letter: u32): u32 {
  switch (letter) {
    case 0x62: /* b */
    case 0x73: /* s */
      return 1;
    case 0x77: /* w */
      return 2;
    case 0x64: /* d */
      return 4;
    case 0x71: /* q */
      return 8;
    case 0x74: /* t */
      return 10;
    case 0x78: /* x */
      return 16;
    case 0x75: /* u */
      return 32;
    case 0x79: /* y */
      return i.prefixes & REX_W && i.operandSize == 8 ? 8 : 4;
    case 0x7a: /* z */
      return min<u32>(i.operandSize, 4);
    default:
      return i.operandSize;
  }
}

/** Without a REX prefix, byte registers 4 to 7 are the second bytes of the first four. */
function generalRegister(i: Instruction, number: u32, size: u32): usize {
  if (size == 1 && number >= 4 && !(i.prefixes & PREFIX_REX)) return GPR + ((number - 4) << 3) + 1;
  return GPR + (number << 3);
}

function immediateOperand(i: Instruction, value: i64): usize {
  if (immediates++) i.displacement = value;
  else i.immediate = value;
  return changetype<usize>(i) + offsetof<Instruction>("immediate");
}

function decodeOperand(i: Instruction, code: u32, inMemory: bool): usize {
  const letter = code >> 8;
  const size = sizeOf(i, letter);
  const extension: u32 = i.prefixes & REX_B ? 8 : 0;
  const rm = (<u32>i.modrm & 7) | extension;
  decodedSize = size;
  switch (code & 0xff) {
    case 0x45: /* E */
    case 0x4d: /* M */
    case 0x52: /* R */
      return inMemory ? IN_MEMORY : generalRegister(i, rm, size);
    case 0x47: /* G */
      return generalRegister(i, i.regField, size);
    case 0x5a: /* Z */
      return generalRegister(i, (<u32>i.opcode & 7) | extension, size);
    case 0x41: /* A */
      return RAX;
    case 0x4f: /* O */
      i.displacement = nextSigned(i.addressSize);
      return IN_MEMORY;
    case 0x56: /* V */
      return XMM + (i.regField << VECTOR_SHIFT);
    case 0x57: /* W */
    case 0x55: /* U */
      return inMemory ? IN_MEMORY : XMM + (rm << VECTOR_SHIFT);
    case 0x48: /* H */
      return XMM + (vexRegister << VECTOR_SHIFT);
    case 0x42: /* B */
      return GPR + (vexRegister << 3);
    case 0x54: /* T */
      return IN_MEMORY;
    case 0x4c: /* L */
      return immediateOperand(i, nextByte() >> 4);
    case 0x50: /* P */
      return X87_REGISTERS + ((i.regField & 7) << 4);
    case 0x51: /* Q */
    case 0x4e: /* N */
      return inMemory ? IN_MEMORY : X87_REGISTERS + ((rm & 7) << 4);
    case 0x53: /* S */
      return segmentAt(i.regField & 7);
    case 0x49: /* I */
      return immediateOperand(i, letter == 0x62 || letter == 0x77 ? nextSigned(size) & sizeMask(size) : nextSigned(size));
    case 0x4a: /* J */
      return immediateOperand(i, nextSigned(size));
    case 0x46: /* F */
      immediateOperand(i, nextSigned(size) & sizeMask(size));
      return immediateOperand(i, nextSigned(2) & 0xffff);
    case KIND_ONE:
      return immediateOperand(i, 1);
    case KIND_CL:
      decodedSize = 1;
      return RCX;
    case KIND_DX:
      decodedSize = 2;
      return RDX;
    default:
      return NO_OPERAND;
  }
}

/** Leaves out the rows that have any of the `excluded` flags. */
function findForm(opcode: u32, prefix: u32, excluded: u32): Form | null {
  const modrm = <u32>load<u8>(cursor);
  let candidate = unchecked(candidates[opcode]);
  while (candidate) {
    const row = candidate.form;
    candidate = candidate.next;
    if (row.flags & excluded || (row.prefix != ANY_PREFIX && row.prefix != prefix)) continue;
    if ((modrm & row.modrmMask) != row.modrmValue) continue;
    if (row.flags & IGNORES_MOD || !(row.flags & (modrm >= 0xc0 ? MEMORY_ONLY : REGISTER_ONLY))) return row;
  }
  return null;
}

function operandSizeOf(flags: u32, prefixes: u32, overridden: bool, codeSize: u32): u32 {
  if (codeSize != 8) return overridden ? 6 - codeSize : codeSize;
  if (prefixes & REX_W || flags & FORCED_64) return 8;
  return overridden ? 2 : flags & DEFAULT_64 ? 8 : 4;
}

function decodeForm(i: Instruction, codeSize: u32): Form {
  const limit = cursor + MAX_LENGTH;
  let prefixes: u32 = 0;
  let segment = NO_SEGMENT;
  let sizeOverridden = false;
  let addressOverridden = false;
  let opcode: u32;
  while (true) {
    opcode = nextByte();
    if (cursor > limit) return formAt(OVERLONG_FORM);
    if (codeSize == 8 && (opcode & 0xf0) == 0x40) {
      prefixes = (prefixes & 0x70) | PREFIX_REX | (opcode & 0xf);
      continue;
    }
    if (opcode == 0x66) sizeOverridden = true;
    else if (opcode == 0x67) addressOverridden = true;
    else if (opcode == 0xf0) prefixes |= PREFIX_LOCK;
    else if ((opcode & 0xfe) == 0xf2) prefixes = (prefixes & PREFIX_LOCK) | (opcode & 1 ? PREFIX_REP : PREFIX_REPNE);
    else if ((opcode & 0xfe) == 0x64) segment = FS + (opcode & 1);
    else if ((opcode & 0xe7) != 0x26) break;
    else if (codeSize != 8) segment = (opcode >> 3) & 3;
    // A REX prefix counts only directly before the opcode.
    prefixes &= 0x70;
  }
  let prefix: u32 = prefixes & PREFIX_REP ? 0xf3 : prefixes & PREFIX_REPNE ? 0xf2 : sizeOverridden ? 0x66 : NO_PREFIX;
  let excluded = codeSize == 8 ? INVALID_64 : ONLY_64;
  let misprefixed = false;
  if (startsVex(opcode, cursor, codeSize) && isV3) {
    const vex = readVex(opcode, cursor, codeSize);
    cursor += opcode == TWO_BYTE_VEX ? 1 : 2;
    if (mapOf(vex) - 1 > 2) return formAt(INVALID_FORM);
    misprefixed = prefixes != 0 || sizeOverridden;
    opcode = MAP_VEX + (mapOf(vex) << 8) + nextByte();
    prefix = mandatoryPrefixOf(vex);
    prefixes = prefixesOf(vex);
    vexRegister = registerOf(vex, codeSize);
    excluded |= excludedBy(vex, codeSize);
  } else {
    if (opcode == 0x0f) {
      opcode = nextByte();
      opcode = opcode == 0x38 ? MAP_0F38 + nextByte() : opcode == 0x3a ? MAP_0F3A + nextByte() : MAP_0F + opcode;
    }
    excluded |= (prefixes & REX_W ? NEEDS_W0 : NEEDS_W1) | (prefix > 0x66 ? NO_REPEAT : 0);
  }

  const row = findForm(opcode, prefix, excluded);
  if (!row) {
    const other = unchecked(candidates[opcode]);
    if (other && other.form.flags & HAS_MODRM) cursor++;
    return formAt(INVALID_FORM);
  }
  i.opcode = <u8>opcode;
  i.prefixes = <u8>prefixes;
  i.size = i.operandSize = <u8>operandSizeOf(row.flags, prefixes, sizeOverridden && row.prefix != 0x66, codeSize);
  i.addressSize = <u8>(!addressOverridden ? codeSize : codeSize == 4 ? 2 : 4);

  let inMemory = false;
  if (row.flags & HAS_MODRM) {
    i.modrm = <u8>nextByte();
    inMemory = i.modrm < 0xc0 && !(row.flags & IGNORES_MOD);
    if (inMemory) decodeAddress(i, codeSize, (row.flags & VECTOR_INDEX) != 0);
  }
  if (segment == NO_SEGMENT) segment = i.base == RSP - GPR || i.base == RBP - GPR ? SS : DS;
  i.segment = <u8>segment;

  const codes = row.operandCodes;
  immediates = 0;
  if (codes) {
    i.first = decodeOperand(i, <u16>codes, inMemory);
    i.size = <u8>decodedSize;
  }
  if (codes >> 16) {
    i.second = decodeOperand(i, <u16>(codes >> 16), inMemory);
    i.secondSize = <u8>decodedSize;
  }
  if (codes >> 32) decodeOperand(i, <u16>(codes >> 32), inMemory);
  if (opcode >= MAP_VEX) i.third = row.thirdCode ? decodeOperand(i, row.thirdCode, inMemory) : i.first;

  if (cursor > limit) return formAt(OVERLONG_FORM);
  if (misprefixed || ((row.flags & VECTOR_INDEX) != 0 && (i.addressSize == 2 || (i.modrm & 7) != 4))) return formAt(INVALID_FORM);
  if (prefixes & PREFIX_LOCK && !(inMemory && (row.flags & LOCKABLE) != 0)) return formAt(INVALID_FORM);
  return row;
}

/**
 * Decodes the instruction at a host address, as code whose default address size is `codeSize`. It may
 * read 32 bytes. Returns false, with `i` of no use, if the instruction needs more than are `available`.
 */
export function decode(i: Instruction, bytes: usize, available: u32, codeSize: u32): bool {
  const at = changetype<usize>(i);
  v128.store(at, i64x2.splat(0));
  v128.store(at, i64x2.splat(0), 16);
  i.immediate = 0;
  i.first = i.second = NO_OPERAND;
  i.base = i.index = <u8>NONE;
  cursor = bytes;
  const row = decodeForm(i, codeSize);
  const length = min<u32>(cursor - bytes, MAX_LENGTH);
  const locked = (row.flags & LOCKABLE) != 0 && i.first == IN_MEMORY && ((i.prefixes & PREFIX_LOCK) | (row.flags & ALWAYS_LOCKED)) != 0;
  i.dispatch = <u16>(FIRST_HANDLER + (locked ? runLocked.index : row.handler));
  i.form = <u16>row.index;
  i.length = <u8>length;
  return length <= available;
}
