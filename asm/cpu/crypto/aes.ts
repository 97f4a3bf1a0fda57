// The rounds of AES. A table for each row of the state gives what a byte adds to its column.
import { extension } from "../vector/forms";
import { zeros } from "../vector/lanes";

const TABLE_SIZE: u32 = 4 * 256 * 4;
const ENCRYPT = memory.data(TABLE_SIZE, 4);
const ENCRYPT_LAST = memory.data(TABLE_SIZE, 4);
const DECRYPT = memory.data(TABLE_SIZE, 4);
const DECRYPT_LAST = memory.data(TABLE_SIZE, 4);

/** In AES's field of 256 elements. */
function times(a: u32, b: u32): u32 {
  let product: u32 = 0;
  for (; b; b >>= 1, a = (a << 1) ^ (a & 0x80 ? 0x11b : 0)) if (b & 1) product ^= a;
  return product;
}

/** `factors` has a byte for each row: what mixing multiplies the first row's byte by. */
function fillEntry(table: usize, byte: u32, value: u32, factors: u32): void {
  let column: u32 = 0;
  for (let shift: u32 = 0; shift < 32; shift += 8) column |= times(value, (factors >> shift) & 0xff) << shift;
  for (let row: u32 = 0; row < 4; row++) store<u32>(table + (row << 10) + (byte << 2), rotl<u32>(column, row << 3));
}

function fillEntries(byte: u32, inverse: u32): void {
  const spread = inverse ^ (inverse << 1) ^ (inverse << 2) ^ (inverse << 3) ^ (inverse << 4);
  const substitute = (spread ^ (spread >> 8) ^ 0x63) & 0xff;
  fillEntry(ENCRYPT, byte, substitute, 0x0301_0102);
  fillEntry(ENCRYPT_LAST, byte, substitute, 1);
  fillEntry(DECRYPT, substitute, byte, 0x0b0d_090e);
  fillEntry(DECRYPT_LAST, substitute, byte, 1);
}

/** The powers of 3 are all elements but zero, and 0xf6 is the inverse of 3. */
function fillTables(): void {
  fillEntries(0, 0);
  for (let power = 0, byte: u32 = 1, inverse: u32 = 1; power < 255; power++, byte = times(byte, 3), inverse = times(inverse, 0xf6)) {
    fillEntries(byte, inverse);
  }
}

/** Takes each row's byte from the column that is given for it. */
@inline function mixColumn(table: usize, a: u32, b: u32, c: u32, d: u32): u32 {
  const upper = load<u32>(table + ((a << 2) & 0x3fc)) ^ load<u32>(table + ((b >> 6) & 0x3fc), 0x400);
  return upper ^ load<u32>(table + ((c >> 14) & 0x3fc), 0x800) ^ load<u32>(table + ((d >> 22) & 0x3fc), 0xc00);
}

@inline function round(table: usize, backwards: bool, state: v128, key: v128): v128 {
  const a = i32x4.extract_lane(state, 0);
  const b = i32x4.extract_lane(state, 1);
  const c = i32x4.extract_lane(state, 2);
  const d = i32x4.extract_lane(state, 3);
  const mixed = backwards
    ? i32x4(mixColumn(table, a, d, c, b), mixColumn(table, b, a, d, c), mixColumn(table, c, b, a, d), mixColumn(table, d, c, b, a))
    : i32x4(mixColumn(table, a, b, c, d), mixColumn(table, b, c, d, a), mixColumn(table, c, d, a, b), mixColumn(table, d, a, b, c));
  return v128.xor(mixed, key);
}

function encryptLast(state: v128, key: v128, _control: u32): v128 {
  return round(ENCRYPT_LAST, false, state, key);
}

function decrypt(state: v128, key: v128, _control: u32): v128 {
  return round(DECRYPT, true, state, key);
}

function substituteWord(word: u32): u32 {
  return mixColumn(ENCRYPT_LAST, word, word, word, word);
}

function assistKeyExpansion(_a: v128, b: v128, control: u32): v128 {
  const low = substituteWord(i32x4.extract_lane(b, 1));
  const high = substituteWord(i32x4.extract_lane(b, 3));
  return i32x4(low, rotr<u32>(low, 8) ^ control, high, rotr<u32>(high, 8) ^ control);
}

export function defineAes(): void {
  fillTables();
  extension("AES", "66 0F 38 DC", "aesenc", "Vx Wx", (a, b) => round(ENCRYPT, false, a, b));
  extension("AES", "66 0F 38 DD", "aesenclast", "Vx Wx", encryptLast);
  extension("AES", "66 0F 38 DE", "aesdec", "Vx Wx", decrypt);
  extension("AES", "66 0F 38 DF", "aesdeclast", "Vx Wx", (a, b) => round(DECRYPT_LAST, true, a, b));
  // A round of decryption undoes the last round of encryption, and leaves only its own mixing.
  extension("AES", "66 0F 38 DB", "aesimc", "Vx Wx", (_, b) => decrypt(encryptLast(b, zeros(), 0), zeros(), 0));
  extension("AES", "66 0F 3A DF", "aeskeygenassist", "Vx Wx Ib", assistKeyExpansion);
}
