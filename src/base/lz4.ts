// LZ4's block format: sequences of a token, literal bytes, and a match with what came before.

const MIN_MATCH = 4;
const EXTENDED = 15;
/** A short copy always moves this many bytes, whatever its real length, so an output needs this much spare room at its end. */
export const LZ4_SLACK = 16;
/** From this length on, the engine's bulk copy repays the cost of calling it. */
const BULK = 96;
const MAX_DISTANCE = 0xffff;
/** The format wants a block to end with literals, and its last match to start some way before those. */
const LAST_LITERALS = 5;
const LAST_MATCH_START = 12;
const HASH_BITS = 14;
/** After each 2^n misses in a row the search takes longer steps, so random data passes quickly. */
const SKIP_SHIFT = 5;

function corrupt(): Error {
  return new Error("a block is corrupt");
}

/** Repeats the `distance` bytes before `at`, doubling what it copies each time. */
export function repeatBytes(output: Uint8Array, at: number, distance: number, length: number): void {
  const from = at - distance;
  for (const end = at + length; at < end; at += at - from) output.copyWithin(at, from, Math.min(at, from + end - at));
}

function copyStride(source: DataView, from: number, target: DataView, to: number): void {
  target.setInt32(to, source.getInt32(from, true), true);
  target.setInt32(to + 4, source.getInt32(from + 4, true), true);
  target.setInt32(to + 8, source.getInt32(from + 8, true), true);
  target.setInt32(to + 12, source.getInt32(from + 12, true), true);
}

/** Unpacks a block into `output` at `start`, and returns the offset at which the unpacked bytes end. */
export function unpackLz4Block(block: Uint8Array, output: Uint8Array, start: number): number {
  const source = new DataView(block.buffer, block.byteOffset, block.length);
  const target = new DataView(output.buffer, output.byteOffset, output.length);
  const end = block.length;
  const limit = output.length - LZ4_SLACK;
  let at = 0;
  let out = start;
  while (at < end) {
    const token = block[at++]!;
    let length = token >> 4;
    if (length < EXTENDED && at + LZ4_SLACK <= end && out + length <= limit) {
      copyStride(source, at, target, out);
    } else {
      for (let more = length === EXTENDED; more && at < end; more = block[at++] === 0xff) length += block[at]!;
      if (at + length > end || out + length > limit) throw corrupt();
      if (length >= BULK) output.set(block.subarray(at, at + length), out);
      else for (let index = 0; index < length; index++) output[out + index] = block[at + index]!;
    }
    at += length;
    out += length;
    if (at === end) return out;
    if (at + 2 > end) break;

    const distance = source.getUint16(at, true);
    at += 2;
    length = token & EXTENDED;
    for (let more = length === EXTENDED; more && at < end; more = block[at++] === 0xff) length += block[at]!;
    length += MIN_MATCH;
    const from = out - distance;
    if (distance === 0 || from < start || out + length > limit) break;
    if (length >= BULK) {
      repeatBytes(output, out, distance, length);
    } else if (distance >= 4) {
      for (let index = 0; index < length; index += LZ4_SLACK) copyStride(target, from + index, target, out + index);
    } else {
      for (let index = 0; index < length; index++) output[out + index] = output[from + index]!;
    }
    out += length;
  }
  throw corrupt();
}

function writeLength(output: Uint8Array, at: number, length: number): number {
  if (length < EXTENDED) return at;
  for (length -= EXTENDED; length >= 0xff; length -= 0xff) output[at++] = 0xff;
  output[at] = length;
  return at + 1;
}

/** The most room that packing `length` bytes can take. */
export function lz4Bound(length: number): number {
  return length + Math.ceil(length / 255) + 2 * LZ4_SLACK;
}

/** Packs with a greedy search, for speed, and returns the packed length. `output` must have `lz4Bound(input.length)` bytes. */
export function packLz4Block(input: Uint8Array, output: Uint8Array): number {
  const source = new DataView(input.buffer, input.byteOffset, input.length);
  const target = new DataView(output.buffer, output.byteOffset, output.length);
  const places = new Int32Array(1 << HASH_BITS);
  const matchLimit = input.length - LAST_LITERALS;
  let anchor = 0;
  let out = 0;
  for (let at = 1, misses = 0; at < input.length - LAST_MATCH_START;) {
    const word = source.getInt32(at, true);
    const hash = Math.imul(word, 0x9e37_79b1) >>> (32 - HASH_BITS);
    const distance = at - places[hash]!;
    places[hash] = at;
    if (distance > MAX_DISTANCE || source.getInt32(at - distance, true) !== word) {
      at += 1 + (misses++ >> SKIP_SHIFT);
      continue;
    }
    let end = at + MIN_MATCH;
    while (end + 4 <= matchLimit && source.getInt32(end, true) === source.getInt32(end - distance, true)) end += 4;
    while (end < matchLimit && input[end] === input[end - distance]) end++;
    while (at > anchor && at > distance && input[at - 1] === input[at - 1 - distance]) at--;

    const literals = at - anchor;
    const extra = end - at - MIN_MATCH;
    output[out] = (Math.min(literals, EXTENDED) << 4) | Math.min(extra, EXTENDED);
    out = writeLength(output, out + 1, literals);
    if (literals >= BULK || at + LZ4_SLACK > input.length) output.set(input.subarray(anchor, at), out);
    else for (let index = 0; index < literals; index += LZ4_SLACK) copyStride(source, anchor + index, target, out + index);
    target.setUint16(out + literals, distance, true);
    out = writeLength(output, out + literals + 2, extra);
    at = anchor = end;
    misses = 0;
  }
  const literals = input.length - anchor;
  output[out] = Math.min(literals, EXTENDED) << 4;
  out = writeLength(output, out + 1, literals);
  output.set(input.subarray(anchor), out);
  return out + literals;
}
