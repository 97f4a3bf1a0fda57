// Operand values, drawn mostly from where arithmetic goes wrong.

import type { Random } from "./random.ts";

export type ValueKind = "i8" | "i16" | "i32" | "i64" | "f32" | "f64" | "f80" | "bcd" | "text";

export const VALUE_SIZES: Record<ValueKind, number> = {
  i8: 1,
  i16: 2,
  i32: 4,
  i64: 8,
  f32: 4,
  f64: 8,
  f80: 10,
  bcd: 10,
  text: 1,
};

const WIDTHS = [8, 16, 32, 64];

/** An unsigned value of `bits` bits. A narrower edge often sits under stale upper bits. */
export function integer(random: Random, bits: number): bigint {
  const width = Math.min(bits, random.pick(WIDTHS));
  const near = BigInt(random.between(-1, 1));
  const power = 1n << BigInt(random.below(width));
  let value: bigint;
  // oxfmt-ignore
  switch (random.below(10)) {
    case 0: value = near; break;
    case 1: value = (1n << BigInt(width - 1)) + near; break;
    case 2: value = (1n << BigInt(width)) + near; break;
    case 3: value = power + near; break;
    case 4: value = near - power; break;
    case 5: value = BigInt(random.between(-3, 67)); break;
    case 6: value = BigInt.asIntN(width, random.u64()); break;
    case 7: value = random.u64() >> BigInt(random.below(64)); break;
    default: value = random.u64();
  }
  if (random.oneIn(4)) value = BigInt.asUintN(width, value) | (random.u64() << BigInt(width));
  return BigInt.asUintN(bits, value);
}

function fraction(random: Random, bits: number): bigint {
  const bit = 1n << BigInt(random.below(bits));
  // Where a narrower format rounds.
  const half = 1n << BigInt(Math.max(0, bits - random.pick([24, 53, 32, 16])));
  switch (random.below(10)) {
    case 0:
    case 1:
      return 0n;
    case 2:
      return -1n;
    case 3:
      return bit;
    case 4:
      return -bit;
    case 5:
      return random.u64() & -bit;
    case 6:
      return ((random.u64() & -half) | half) + BigInt(random.between(-1, 1));
    default:
      return random.u64();
  }
}

/** Unbiased exponents at which a conversion to another format overflows, underflows or stops being exact. */
const BORDERS = [15, 16, -14, -24, 23, 24, 31, 32, 52, 53, 59, 62, 63, 64, 127, -126, -149, 1023, -1022, -1074, -64];

function exponent(random: Random, bits: number): number {
  const [top, bias] = [(1 << bits) - 1, (1 << (bits - 1)) - 1];
  const clamp = (value: number) => Math.max(0, Math.min(top, value));
  switch (random.below(16)) {
    case 0:
    case 1:
      return 0;
    case 2:
    case 3:
      return top;
    case 4:
      return random.between(1, 3);
    case 5:
      return top - random.between(1, 3);
    case 6:
      return random.below(top);
    // Squares of these are at the ends of the range.
    case 7:
      return bias + random.pick([-1, 1]) * (bias >> 1) + random.between(-1, 1);
    case 8:
    case 9:
      return clamp(bias + random.pick(BORDERS) + random.between(-1, 0));
    case 10:
      return bias + random.between(-66, 66);
    default:
      return bias + random.between(-2, 4);
  }
}

function float(random: Random, exponentBits: number, fractionBits: number): bigint {
  const head = (random.below(2) << exponentBits) | exponent(random, exponentBits);
  return (BigInt(head) << BigInt(fractionBits)) | BigInt.asUintN(fractionBits, fraction(random, fractionBits));
}

/** The integer bit is sometimes wrong, which makes unnormals, pseudo-denormals and pseudo-NaNs. */
function float80(random: Random): bigint {
  const biased = exponent(random, 15);
  const integerBit = (biased !== 0) !== random.oneIn(40) ? 1n << 63n : 0n;
  return (BigInt((random.below(2) << 15) | biased) << 64n) | integerBit | BigInt.asUintN(63, fraction(random, 63));
}

function bcd(random: Random): bigint {
  const digits = Array.from({ length: random.between(1, 18) }, () => random.pick([0, 9, random.below(10)]));
  return (BigInt(random.below(2)) << 79n) | BigInt(`0x${digits.join("")}`);
}

/** Few distinct characters, so that string instructions find matches and terminators. */
const CHARACTERS = [0x61, 0x61, 0x61, 0x61, 0x61, 0x62, 0x62, 0x62, 0x7a, 0x80, 0xff, 0x00];

export function value(random: Random, kind: ValueKind): bigint {
  switch (kind) {
    case "f32":
      return float(random, 8, 23);
    case "f64":
      return float(random, 11, 52);
    case "f80":
      return float80(random);
    case "bcd":
      return bcd(random);
    case "text":
      return BigInt(random.pick(CHARACTERS));
    default:
      return integer(random, VALUE_SIZES[kind] * 8);
  }
}

export function littleEndian(number: bigint, size: number): Buffer {
  const bytes = Buffer.allocUnsafe(16);
  bytes.writeBigUInt64LE(BigInt.asUintN(64, number));
  bytes.writeBigUInt64LE(BigInt.asUintN(64, number >> 64n), 8);
  return bytes.subarray(0, size);
}

/** The values of one case. Some repeat, exactly or nearly, so that operands are equal or cancel. */
export class Palette {
  readonly #random: Random;
  readonly #last = new Map<ValueKind, bigint>();

  constructor(random: Random) {
    this.#random = random;
  }

  next(kind: ValueKind): bigint {
    const random = this.#random;
    const last = this.#last.get(kind);
    if (last !== undefined && kind !== "bcd" && random.oneIn(5)) {
      const bits = VALUE_SIZES[kind] * 8;
      return BigInt.asUintN(bits, random.pick([last, last, last + 1n, last - 1n, last ^ (1n << BigInt(bits - 1))]));
    }
    const fresh = value(random, kind);
    this.#last.set(kind, fresh);
    return fresh;
  }

  /** Fills `target` with elements of one kind. */
  fill<T extends Uint8Array>(target: T, kind: ValueKind): T {
    const size = VALUE_SIZES[kind];
    for (let at = 0; at < target.length; at += size) {
      target.set(littleEndian(this.next(kind), Math.min(size, target.length - at)), at);
    }
    return target;
  }
}
