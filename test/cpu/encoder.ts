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

export function bitnessesOf({ attributes, encoding }: Row): Bitness[] {
  if (attributes.includes("o64") || encoding.endsWith("W1")) return [64];
  return attributes.includes("i64") ? [32, 32, 32, 16] : [64, 64, 64, 64, 64, 32, 32, 16];
}

/** A byte of the encoding, with a random register or condition where it has room for one. */
function opcodeByte(random: Random, word: string): number {
  return parseInt(word, 16) + random.below(word.endsWith("+cc") ? 16 : word.endsWith("+r") ? 8 : 1);
}

function modrmByte(random: Random, kinds: string, extension: string | undefined): number {
  const register = /[RUN]/.test(kinds) || (!kinds.includes("M") && random.oneIn(2));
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
    const modrm = modrmByte(random, kinds, extension);
    if (base === undefined || !/[EMWQ]/.test(kinds)) body.push(modrm);
    else body.push(0x40 | (modrm & 0x38) | (base & 7), ...((base & 7) === 4 ? [0x24] : []));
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
    const encoded = attempt(random, row, bitness, base);
    if (encoded && accept(encoded)) return encoded;
  }
  throw new Error(`iced-x86 knows no ${bitness}-bit instance of ${rowName(row)}`);
}
