// The instruction table, which the decoder, the interpreter, the JIT and the tests all read.
//
// A row is `form(encoding, mnemonic, operands, handler, attributes)`, in the notation of Intel's opcode maps.
//
// Encoding: an optional mandatory prefix (NP, 66, F2, F3), the opcode bytes, then optionally `/0` to `/7`
// or a whole ModRM byte, then optionally W0 or W1. `+r` adds a register to a byte, `+cc` a condition.
// An encoding with a VEX prefix starts with VEX.128 or VEX.256, or with VEX if the prefix's length is ignored.
//
// Operands: a kind, then a size.
//   E general register or memory   R the same, register only    M memory only    G general register in ModRM.reg
//   Z register in the opcode       A the accumulator            O absolute address
//   V XMM in ModRM.reg             W XMM or memory              U XMM in ModRM.rm
//   P MMX in ModRM.reg             Q MMX or memory              N MMX in ModRM.rm
//   S segment register             C control register           D debug register (with these two, ModRM.mod is ignored)
//   I immediate                    J relative offset            F far pointer
//   H vector register in VEX.vvvv  B general register there     L vector register in an immediate
//   T memory with a vector of indices, whose size is that of one index
//   b 1, w 2, d 4, q 8, t 10, x 16, u 32 bytes; v the operand size; y 8 with REX.W, else 4; z 2 or 4; s one byte, sign-extended
// `Iz`, `Is` and `J` are sign-extended. `CL`, `DX` and `1` stand for themselves. An operand that starts with
// `ST`, or is in parentheses, is only a comment.
//
// Attributes:
//   lock    may have a LOCK prefix, with a destination in memory
//   autolock  is locked even without the prefix, if its destination is in memory
//   d64     its operand size defaults to 8 in 64-bit mode      f64   and cannot be changed
//   i64     invalid in 64-bit mode                             o64   valid only there
//   ends    may set RIP, and so ends a block
//   system  needs privilege or differs between machines, so the host's processor is no oracle for it
//   norep   invalid with a REP or REPNE prefix
//   undef=OSZAPC  the flags that it leaves undefined
//   cpuid=NAME    the feature that adds it to x86-64-v2. A processor of that level lacks the row

import { isV3 } from "../state/model";
import { FIRST_HANDLER, Handler, Instruction } from "./instruction";

export const ANY_PREFIX: u32 = 0xff;
export const NO_PREFIX: u32 = 0;

export const LOCKABLE: u32 = 1;
export const DEFAULT_64: u32 = 2;
export const FORCED_64: u32 = 4;
export const INVALID_64: u32 = 8;
export const ONLY_64: u32 = 0x10;
export const ENDS_BLOCK: u32 = 0x20;
export const HAS_MODRM: u32 = 0x40;
export const MEMORY_ONLY: u32 = 0x80;
export const REGISTER_ONLY: u32 = 0x100;
export const IGNORES_MOD: u32 = 0x200;
export const NEEDS_W0: u32 = 0x400;
export const NEEDS_W1: u32 = 0x800;
export const ALWAYS_LOCKED: u32 = 0x1000;
export const NO_REPEAT: u32 = 0x2000;
export const NEEDS_L0: u32 = 0x4000;
export const NEEDS_L1: u32 = 0x8000;
/** VEX.vvvv names no operand, and must be all ones. */
export const NEEDS_NO_VVVV: u32 = 0x1_0000;
/** VEX.W would make a general operand 8 bytes wide, and so is ignored outside 64-bit mode. */
export const NEEDS_W0_IN_64: u32 = 0x2_0000;
export const VECTOR_INDEX: u32 = 0x4_0000;

// The kinds of near branch, for `Form.branch`.
/** Also for a branch that is left to its handler. */
export const NO_BRANCH: u32 = 0;
export const JUMPS: u32 = 1;
export const JUMPS_IF: u32 = 2;
export const CALLS: u32 = 3;
export const RETURNS: u32 = 4;

/** The kinds of operand that are not one letter. The others are their letter's code. */
export const KIND_CL: u32 = 1;
export const KIND_DX: u32 = 2;
export const KIND_ONE: u32 = 3;

export class Form {
  index: u32 = 0;
  prefix: u32 = ANY_PREFIX;
  flags: u32 = 0;
  modrmMask: u32 = 0;
  modrmValue: u32 = 0;
  /** Up to three, 16 bits each from the bottom: the kind, and above it the size's letter. */
  operandCodes: u64 = 0;
  /** The same for `Instruction.third`, which `operandCodes` leaves out. */
  thirdCode: u32 = 0;
  /** The function table's index of the JIT's translator, or zero if translated code calls the handler. */
  translator: u32 = 0;
  /** The same for the instruction when it is locked. */
  lockedTranslator: u32 = 0;
  /** Which kind of near branch it is to the JIT. See asm/code/jit/branches.ts. */
  branch: u32 = 0;
  /** What the interpreter may run it as, depending on its operands. See asm/cpu/interpret/shortcuts.ts. */
  shortcut: u32 = 0;
  /** For a row with a VEX prefix, the SSE row that it was derived from, if there is one. */
  origin: Form | null = null;
  /** The function table's index of `handlerFunction`. */
  handler: u32 = 0;

  constructor(
    public encoding: string,
    public mnemonic: string,
    public operands: string,
    public handlerFunction: Handler,
    public attributes: string,
  ) {}
}

/** The forms that share an opcode. Those with a mandatory prefix come first. */
export class Candidate {
  constructor(
    public form: Form,
    public next: Candidate | null,
  ) {}
}

// Opcodes are numbered from these, by their escape bytes.
export const MAP_0F: u32 = 0x100;
export const MAP_0F38: u32 = 0x200;
export const MAP_0F3A: u32 = 0x300;
/** Added to those for an opcode that follows a VEX prefix. */
export const MAP_VEX: u32 = 0x400;

@lazy export const forms = new Array<Form>();
@lazy export const candidates = new StaticArray<Candidate | null>(2 * MAP_VEX);

function addCandidate(opcode: u32, row: Form): void {
  let last: Candidate | null = candidates[opcode];
  if (!last || row.prefix != ANY_PREFIX) {
    candidates[opcode] = new Candidate(row, last);
    return;
  }
  while (last.next) last = last.next!;
  last.next = new Candidate(row, null);
}

function hexByte(word: string): u32 {
  return I32.parseInt(word.substring(0, 2), 16);
}

function parseModrm(row: Form, word: string): void {
  row.flags |= HAS_MODRM;
  if (word.startsWith("/")) {
    row.modrmMask = 0x38;
    row.modrmValue = (word.charCodeAt(1) & 7) << 3;
  } else {
    row.modrmMask = word.length > 2 ? 0xf8 : 0xff;
    row.modrmValue = hexByte(word);
  }
}

function parseEncoding(row: Form): void {
  const words = row.encoding.split(" ");
  const isVex = words[0].startsWith("VEX");
  if (isVex) row.flags |= NEEDS_NO_VVVV | (words[0] == "VEX" ? 0 : words[0] == "VEX.128" ? NEEDS_L0 : NEEDS_L1);
  let at = i32(isVex);
  if (words[at] == "NP" || words[at] == "66" || words[at] == "F2" || words[at] == "F3") {
    row.prefix = words[at] == "NP" ? NO_PREFIX : hexByte(words[at]);
    at++;
  }
  let map: u32 = 0;
  if (words[at] == "0F") {
    at++;
    map = words[at] == "38" ? MAP_0F38 : words[at] == "3A" ? MAP_0F3A : MAP_0F;
    if (map != MAP_0F) at++;
  }
  if (isVex) map += MAP_VEX;
  const opcode = words[at++];
  for (; at < words.length; at++) {
    if (words[at] == "W0") row.flags |= NEEDS_W0;
    else if (words[at] == "W1") row.flags |= NEEDS_W1;
    else parseModrm(row, words[at]);
  }
  const span: u32 = opcode.endsWith("+cc") ? 16 : opcode.endsWith("+r") ? 8 : 1;
  for (let offset: u32 = 0; offset < span; offset++) addCandidate(map + hexByte(opcode) + offset, row);
}

function operandCode(row: Form, word: string): u32 {
  if (word == "CL") return KIND_CL;
  if (word == "DX") return KIND_DX;
  if (word == "1") return KIND_ONE;
  const kind = word.charAt(0);
  if ("ERMGVWUPQNSCDT".includes(kind)) row.flags |= HAS_MODRM;
  if ("RUN".includes(kind)) row.flags |= REGISTER_ONLY;
  if (kind == "M" || kind == "T") row.flags |= MEMORY_ONLY;
  if (kind == "T") row.flags |= VECTOR_INDEX;
  if (kind == "H" || kind == "B") row.flags &= ~NEEDS_NO_VVVV;
  if ((kind == "E" || kind == "G") && row.encoding.startsWith("VEX")) {
    if (row.flags & NEEDS_W0) row.flags ^= NEEDS_W0 | NEEDS_W0_IN_64;
    if (row.flags & NEEDS_W1) row.flags |= ONLY_64;
  }
  if (kind == "C" || kind == "D") row.flags |= IGNORES_MOD;
  return word.charCodeAt(0) | (word.length > 1 ? word.charCodeAt(1) << 8 : 0);
}

function parseOperands(row: Form): void {
  const words = row.operands.split(" ");
  let shift: u64 = 0;
  for (let at = 0; at < words.length; at++) {
    const word = words[at];
    if (!word.length || word.startsWith("ST") || word.startsWith("(")) continue;
    const code = operandCode(row, word);
    if (at > 0 && (word.startsWith("H") || word.startsWith("B") || (at == 1 && words[0].startsWith("H")))) {
      row.thirdCode = code;
      continue;
    }
    row.operandCodes |= (<u64>code) << shift;
    shift += 16;
  }
}

function parseAttributes(row: Form): void {
  const text = row.attributes;
  if (text.includes("lock")) row.flags |= LOCKABLE;
  if (text.includes("autolock")) row.flags |= ALWAYS_LOCKED;
  if (text.includes("d64")) row.flags |= DEFAULT_64;
  if (text.includes("f64")) row.flags |= FORCED_64;
  if (text.includes("i64")) row.flags |= INVALID_64;
  if (text.includes("o64")) row.flags |= ONLY_64;
  if (text.includes("norep")) row.flags |= NO_REPEAT;
  if (text.includes("ends")) row.flags |= ENDS_BLOCK;
}

/** Adds a row. An empty encoding makes one that no bytes match. */
export function form(encoding: string, mnemonic: string, operands: string, handler: Handler, attributes: string = ""): Form {
  if (!isV3 && attributes.includes("cpuid=")) encoding = "";
  const row = new Form(encoding, mnemonic, operands, handler, attributes);
  row.handler = handler.index;
  row.index = forms.length;
  forms.push(row);
  if (encoding.length) parseEncoding(row);
  parseOperands(row);
  parseAttributes(row);
  return row;
}

/** The rows that the table has so far with these mnemonics, which are separated by spaces. */
export function formsNamed(mnemonics: string): Form[] {
  const names = mnemonics.split(" ");
  const rows: Form[] = [];
  for (let index = 0; index < forms.length; index++) if (names.includes(forms[index].mnemonic)) rows.push(forms[index]);
  return rows;
}

@inline export function formAt(index: u32): Form {
  return unchecked(forms[index]);
}

/** The index of the instruction's handler in the module's function table. */
@inline export function handlerOf(i: Instruction): u32 {
  return i.dispatch >= FIRST_HANDLER ? i.dispatch - FIRST_HANDLER : formAt(i.form).handler;
}

/** A row as text with tabs between its columns, or null past the table's end. */
export function describeForm(index: i32): string | null {
  if (index >= forms.length) return null;
  const row = forms[index];
  return [row.encoding, row.mnemonic, row.operands, row.attributes].join("\t");
}
