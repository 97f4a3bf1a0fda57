// Makes random instances of a row of the instruction table. asm/cpu/decode/table.ts explains the notation.

import type { Bitness } from "./arena.ts";
import { analyze, type Instruction } from "./iced.ts";
import type { Random } from "./random.ts";

export interface Row {
  encoding: string;
  mnemonic: string;
  operands: string;
  attributes: string;
}

export interface Encoded {
  bytes: Uint8Array;
  instruction: Instruction;
}

const [OPERAND_SIZE, ADDRESS_SIZE, LOCK, REPNE, REP] = [0x66, 0x67, 0xf0, 0xf2, 0xf3];
const SEGMENT_PREFIXES = [0x26, 0x2e, 0x36, 0x3e, 0x64, 0x65, 0x64, 0x65];

export function rowName({ mnemonic, operands, encoding }: Row): string {
  return `${mnemonic} ${operands} [${encoding}]`.replace("  ", " ");
}

export const isVex = ({ encoding }: Row): boolean => encoding.startsWith("VEX");

/** Outside 64-bit mode, there is no REX.W, and VEX.W cannot widen a general operand. */
export function bitnessesOf(row: Row): Bitness[] {
  const { attributes, encoding, operands } = row;
  if (attributes.includes("o64") || (encoding.endsWith("W1") && (!isVex(row) || /[EG]/.test(operands)))) return [64];
  return attributes.includes("i64") ? [32, 32, 32, 16] : [64, 64, 64, 64, 64, 32, 32, 16];
}

/** A byte of the encoding, with a random register or condition where it has room for one. */
function opcodeByte(random: Random, word: string): number {
  return parseInt(word, 16) + random.below(word.endsWith("+cc") ? 16 : word.endsWith("+r") ? 8 : 1);
}

function modrmByte(random: Random, kinds: string, extension: string | undefined): number {
  const register = /[RUN]/.test(kinds) || (!/[MT]/.test(kinds) && random.oneIn(2));
  const mod = register ? 3 : random.below(3);
  const reg = extension ? Number(extension[1]) : random.below(8);
  // Favour the same register twice, a SIB byte, and the encoding that has no base.
  const rm = random.oneIn(4) ? (register ? reg : random.pick([4, 4, 5])) : random.below(8);
  return (mod << 6) | (reg << 3) | rm;
}

function shuffle<T>(random: Random, items: T[]): T[] {
  for (let i = items.length - 1; i > 0; i--) {
    const j = random.below(i + 1);
    [items[i], items[j]] = [items[j]!, items[i]!];
  }
  return items;
}

export interface VexFields {
  /** R, X and B, as the low three bits of a REX prefix. */
  extensions: number;
  register: number;
  /** These two count only if the row leaves them open. */
  wide: boolean;
  long: boolean;
  /** Use the prefix of two bytes if it can say the same. */
  short: boolean;
}

/** The VEX prefix and the opcode of a row. */
export function vexOpcode({ encoding }: Row, fields: VexFields): number[] {
  const [, length, prefix, escape, opcode] = /^VEX(?:\.(\d+))? (..) 0F (?:(3[8A]) (?=[\dA-F]{2}))?(..)/.exec(encoding)!;
  const map = escape === undefined ? 1 : escape === "38" ? 2 : 3;
  const wide = /W[01]$/.test(encoding) ? encoding.endsWith("1") : fields.wide;
  const long = length ? length === "256" : fields.long;
  const last = ((~fields.register & 15) << 3) | (long ? 4 : 0) | ["NP", "66", "F3", "F2"].indexOf(prefix!);
  const inverted = (~fields.extensions & 7) << 5;
  const isShort = fields.short && map === 1 && !wide && !(fields.extensions & 3);
  return [...(isShort ? [0xc5, (inverted & 0x80) | last] : [0xc4, inverted | map, (wide ? 0x80 : 0) | last]), parseInt(opcode!, 16)];
}

/** A ModRM byte, and with `base`, what points it at that register plus a byte. */
function addressing(random: Random, kinds: string, extension: string | undefined, base: number | undefined): number[] {
  const modrm = modrmByte(random, kinds, extension);
  if (kinds.includes("T")) return [(modrm & 0xf8) | 4];
  if (base === undefined || !/[EMWQ]/.test(kinds)) return [modrm];
  return [0x40 | (modrm & 0x38) | (base & 7), ...((base & 7) === 4 ? [0x24] : [])];
}

function attemptVex(random: Random, row: Row, bitness: Bitness, base: number | undefined): Encoded | undefined {
  const kinds = row.operands.replaceAll(/[a-z ]/g, "");
  const rest = kinds ? addressing(random, kinds, /\/\d/.exec(row.encoding)?.[0], base) : [];
  // Outside 64-bit mode, only B can be set, and is ignored.
  const chosen = bitness !== 64 ? random.below(2) : random.oneIn(3) ? random.pick([0, 4, 5]) : random.below(8);
  const extensions = base === undefined ? chosen : (chosen & 4) | (base >> 3);
  const sameAsReg = (((rest[0] ?? 0) >> 3) & 7) | ((extensions & 4) << 1);
  const register = !/[HB]/.test(kinds) ? 0 : random.oneIn(4) && !kinds.includes("T") ? sameAsReg : random.below(16);
  const [wide, long, short] = [random.oneIn(2), random.oneIn(2), random.oneIn(2) && (bitness === 64 || register < 8)];
  const prefixes = base === undefined ? [ADDRESS_SIZE, random.pick(SEGMENT_PREFIXES)].filter(() => random.oneIn(8)) : [];
  if (kinds.includes("T") && bitness === 16) prefixes.push(ADDRESS_SIZE);
  if (base === undefined && random.oneIn(100)) prefixes.push(random.pick([LOCK, OPERAND_SIZE, REP, REPNE]));
  const start = [...prefixes, ...vexOpcode(row, { extensions, register, wide, long, short }), ...rest];
  const bytes = Uint8Array.from([...start, ...random.fill(new Uint8Array(8))]);
  const instruction = analyze(bytes, bitness, 0n);
  return instruction && { bytes: bytes.subarray(0, instruction.length), instruction };
}

function attempt(random: Random, row: Row, bitness: Bitness, base: number | undefined): Encoded | undefined {
  const words = row.encoding.split(" ");
  const width = /^W[01]$/.test(words.at(-1)!) ? words.pop() : undefined;
  const mandatory = /^(NP|66|F2|F3)$/.test(words[0]!) ? words.shift() : undefined;
  const extension = words.at(-1)!.startsWith("/") ? words.pop() : undefined;
  const kinds = row.operands
    .split(" ")
    .filter((word) => !/^(ST|\(|CL$|DX$)/.test(word))
    .map((word) => word[0])
    .join("");

  const body = words.map((word) => opcodeByte(random, word));
  const opcodeLength = words[0] !== "0F" ? 1 : /^3[8A]$/.test(words[1]!) ? 3 : 2;
  if (body.length === opcodeLength && (extension || /[ERMGVWUPQNSCD]/.test(kinds))) {
    body.push(...addressing(random, kinds, extension, base));
  }
  while (body.length < 15) body.push(random.below(256));

  const prefixes = mandatory && mandatory !== "NP" ? [parseInt(mandatory, 16)] : [];
  if (mandatory !== "NP" && random.oneIn(mandatory && /[VWUPQN]/.test(kinds) ? 20 : 4)) prefixes.push(OPERAND_SIZE);
  if (base === undefined && random.oneIn(8)) prefixes.push(ADDRESS_SIZE);
  if (base === undefined && random.oneIn(8)) prefixes.push(random.pick(SEGMENT_PREFIXES));
  if (random.oneIn(row.attributes.includes("lock") ? 8 : 100)) prefixes.push(LOCK);
  shuffle(random, prefixes);

  const rex: number[] = [];
  if (bitness === 64 && (width === "W1" || base !== undefined || !random.oneIn(4))) {
    const wide = width ? width === "W1" : random.oneIn(2);
    const registers = random.oneIn(3) ? random.pick([0, 5]) : random.below(8);
    rex.push(0x40 | (wide ? 8 : 0) | (base === undefined ? registers : (registers & 4) | (base >> 3)));
  }
  // A REX prefix counts only directly before the opcode.
  if (bitness === 64 && prefixes.length > 0 && random.oneIn(30)) prefixes.unshift(0x40 + random.below(16));

  const finish = (bytes: Uint8Array) => {
    const instruction = analyze(bytes, bitness, 0n);
    return instruction && { bytes: bytes.subarray(0, instruction.length), instruction };
  };
  const plain = finish(Uint8Array.from([...prefixes, ...rex, ...body]));
  const string = /^(A[4-7A-F]|6[C-F])$/.test(words[0]!);
  if (!plain || mandatory || !random.oneIn(string ? 2 : 30)) return plain;
  // Where the prefix makes another instruction, that one has its own row or is not ours.
  const repeated = finish(Uint8Array.from([random.pick([REP, REP, REPNE]), ...prefixes, ...rex, ...body]));
  return repeated?.instruction.code === plain.instruction.code ? repeated : plain;
}

/**
 * `accept` turns down instances. With `base`, a ModRM operand that can be in memory is at that register plus
 * a byte. Throws if the row seems to have no instance at all.
 */
export function encodeRow(random: Random, row: Row, bitness: Bitness, accept: (encoded: Encoded) => boolean, base?: number): Encoded {
  for (let tries = 0; tries < 1000; tries++) {
    const encoded = (isVex(row) ? attemptVex : attempt)(random, row, bitness, base);
    if (encoded && accept(encoded)) return encoded;
  }
  throw new Error(`iced-x86 knows no ${bitness}-bit instance of ${rowName(row)}`);
}
