// SSE4.2's instructions for text and checksums.
import { RAX, RCX, RDX, UPPER_HALF, XMM } from "../../../src/abi/vp";
import { Instruction } from "../decode/instruction";
import { form } from "../decode/table";
import { readOperand } from "../interpret/operands";
import { faulted } from "../state/fault";
import { CF, OF, setArithmeticFlags, SF, ZF } from "../state/flags";
import { signExtend } from "../state/registers";
import { zeros } from "./lanes";
import { mayRun, readVector } from "./operands";
import { elementCount, explicitLength, implicitLength, matchIndex, matchMask, matchStrings } from "./string-compare";

/** Castagnoli's polynomial, reflected. */
const POLYNOMIAL: u32 = 0x82f63b78;
/** Eight tables of 256: the checksum of a byte that has from none to seven zero bytes after it. */
const CRC_TABLES = memory.data(8 * 256 * 4, 4);

@inline function crcEntry(zeroBytes: u32, byte: u32): u32 {
  return load<u32>((zeroBytes << 10) + ((byte & 0xff) << 2), CRC_TABLES);
}

function fillCrcTables(): void {
  for (let byte: u32 = 0; byte < 256; byte++) {
    let crc = byte;
    for (let table: u32 = 0; table < 8; table++) {
      for (let bit = 0; bit < 8; bit++) crc = (crc >> 1) ^ (crc & 1 ? POLYNOMIAL : 0);
      store<u32>((table << 10) + (byte << 2), crc, CRC_TABLES);
    }
  }
}

@inline function crcOfFour(bytes: u32, zeroBytes: u32): u32 {
  const low = crcEntry(zeroBytes + 3, bytes) ^ crcEntry(zeroBytes + 2, bytes >> 8);
  return low ^ crcEntry(zeroBytes + 1, bytes >> 16) ^ crcEntry(zeroBytes, bytes >> 24);
}

export function crc32(crc: u32, data: u64, size: u32): u32 {
  const mixed = crc ^ <u32>data;
  if (size == 8) return crcOfFour(mixed, 4) ^ crcOfFour(<u32>(data >> 32), 0);
  if (size == 4) return crcOfFour(mixed, 0);
  return size == 1 ? crcEntry(0, mixed) ^ (crc >> 8) : crcEntry(1, mixed) ^ crcEntry(0, mixed >> 8) ^ (crc >> 16);
}

function accumulateCrc(i: Instruction): void {
  const data = readOperand(i, i.second, i.secondSize);
  if (!faulted()) store<u64>(i.first, crc32(load<u32>(i.first), data, i.secondSize));
}

@inline function matchFlags(matches: u32, patternLength: u32, textLength: u32, control: u32): u32 {
  const full = elementCount(control);
  return (matches ? CF : 0) | (textLength < full ? ZF : 0) | (patternLength < full ? SF : 0) | (matches & 1 ? OF : 0);
}

/** PCMPISTRI for translated code. The result has the flags in its low 16 bits, and the index above them. */
export function findInString(pattern: v128, text: v128, control: u32): u32 {
  const patternLength = implicitLength(pattern, control);
  const textLength = implicitLength(text, control);
  const matches = matchStrings(pattern, patternLength, text, textLength, control);
  return (matchIndex(matches, control) << 16) | matchFlags(matches, patternLength, textLength, control);
}

/** Bit 0 of the opcode asks for an index, and bit 1 for lengths that the strings imply. */
function compareStrings(i: Instruction): void {
  if (!mayRun(i)) return;
  const text = readVector(i, i.second, 16, false);
  if (faulted()) return;
  const pattern = v128.load(i.first);
  const control = <u32>i.immediate;
  const implicit = (i.opcode & 2) != 0;
  const size: u32 = i.operandSize == 8 ? 8 : 4;
  const patternLength = implicit ? implicitLength(pattern, control) : explicitLength(signExtend(load<u64>(RAX), size), control);
  const textLength = implicit ? implicitLength(text, control) : explicitLength(signExtend(load<u64>(RDX), size), control);
  const matches = matchStrings(pattern, patternLength, text, textLength, control);
  if (i.opcode & 1) store<u64>(RCX, matchIndex(matches, control));
  else v128.store(XMM, matchMask(matches, control));
  if (i.isVex && !(i.opcode & 1)) v128.store(XMM + UPPER_HALF, zeros());
  setArithmeticFlags(matchFlags(matches, patternLength, textLength, control));
}

export function defineText(): void {
  fillCrcTables();
  form("F2 0F 38 F0", "crc32", "Gy Eb", accumulateCrc);
  form("F2 0F 38 F1", "crc32", "Gy Ev", accumulateCrc);
  form("66 0F 3A 60", "pcmpestrm", "Vx Wx Ib", compareStrings);
  form("66 0F 3A 61", "pcmpestri", "Vx Wx Ib", compareStrings);
  form("66 0F 3A 62", "pcmpistrm", "Vx Wx Ib", compareStrings);
  form("66 0F 3A 63", "pcmpistri", "Vx Wx Ib", compareStrings);
}
