// Makes nearly valid input out of valid input.

import type { Random } from "../cpu/random.ts";

/** A value of `bits` bits that sits on a boundary, or is small, more often than chance would have it. */
export function edgy(random: Random, bits: number): bigint {
  switch (random.below(6)) {
    case 0:
      return BigInt.asUintN(bits, random.u64());
    case 1:
      return BigInt.asUintN(bits, -BigInt(random.below(10)));
    case 2:
      return BigInt(random.below(Math.min(2 ** bits, 20)));
    case 3:
      return BigInt.asUintN(random.between(1, bits), random.u64());
    default:
      return BigInt.asUintN(bits, (1n << BigInt(random.below(bits))) + BigInt(random.between(-1, 1)));
  }
}

/** As `edgy`, for up to 32 bits. */
export function edgyNumber(random: Random, bits = 32): number {
  return Number(edgy(random, bits));
}

/** `value`, except that once in `odds` it is a neighbour of it or a boundary. */
export function nearly(random: Random, value: number, odds = 10, bits = 32): number {
  if (!random.oneIn(odds)) return value;
  return random.oneIn(2) ? edgyNumber(random, bits) : Number(BigInt.asUintN(bits, BigInt(value + random.between(-2, 2))));
}

/** Changes the field of 1 to 8 bytes that starts at or just before `near`, in either byte order. */
export function mutateField(random: Random, bytes: Uint8Array, near: number): void {
  const size = random.pick([1, 1, 2, 4, 4, 8]);
  const field = bytes.subarray(near - (near % size), near - (near % size) + size);
  if (field.length === 0) return;
  const big = random.oneIn(2);
  const old = (big ? field : field.toReversed()).reduce((sum, byte) => (sum << 8n) | BigInt(byte), 0n);
  const kind = random.below(5);
  let value =
    kind < 2
      ? edgy(random, field.length * 8)
      : kind === 2
        ? old ^ (1n << BigInt(random.below(field.length * 8)))
        : old + BigInt(random.between(-9, 9));
  for (let at = 0; at < field.length; at++, value >>= 8n) field[big ? field.length - 1 - at : at] = Number(value & 0xffn);
}

/** Where a file has structure: the 8-byte words that hold something other than a repeat of one byte, and the next. */
export function structuredOffsets(bytes: Uint8Array): number[] {
  const offsets = new Set<number>();
  for (let at = 0; at < bytes.length; at += 8) {
    let same = true;
    for (let index = at + 1; same && index < Math.min(at + 8, bytes.length); index++) same = bytes[index] === bytes[at];
    if (!same) offsets.add(at).add(Math.min(at + 8, bytes.length - 1));
  }
  return [...offsets];
}

/** Changes a few fields in place, at `offsets` (from `structuredOffsets`) or anywhere. */
export function mutateInPlace(random: Random, bytes: Uint8Array, offsets?: readonly number[]): void {
  if (bytes.length === 0) return;
  const place = () => (offsets?.length ? Math.min(random.pick(offsets) + random.below(8), bytes.length - 1) : random.below(bytes.length));
  for (let left = random.pick([1, 1, 1, 2, 2, 3, 8]); left > 0; left--) {
    if (!random.oneIn(12)) {
      mutateField(random, bytes, place());
      continue;
    }
    // One field takes another's value, which makes loops and overlaps.
    const from = place() & ~3;
    bytes.copyWithin(place() & ~3, from, from + random.pick([4, 8, 16]));
  }
}

/** A copy with a few fields changed, which is now and then also cut short or made longer. */
export function mutate(random: Random, original: Uint8Array, offsets?: readonly number[]): Uint8Array {
  const resize = random.below(24);
  const length =
    resize === 0 ? random.below(original.length + 1) : resize === 1 ? original.length + random.between(1, 64) : original.length;
  const bytes = new Uint8Array(length);
  bytes.set(original.subarray(0, length));
  if (length >= original.length || random.oneIn(2)) mutateInPlace(random, bytes, offsets);
  return bytes;
}
