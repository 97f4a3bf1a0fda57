// LZ4's legacy framing, which kernels use: a magic number, then independent blocks after their lengths.

const MAGIC = 0x184c_2102;
const MIN_MATCH = 4;
const EXTENDED = 15;
/** Short copies move this many bytes without looking at their length, so the output has as many to spare. */
const STRIDE = 16;
/** From this length on, the engine's bulk copy repays the cost of calling it. */
const BULK = 96;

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

/** Returns where the output now ends. */
function unpackBlock(block: Uint8Array, output: Uint8Array, start: number): number {
  const source = new DataView(block.buffer, block.byteOffset, block.length);
  const target = new DataView(output.buffer, output.byteOffset, output.length);
  const end = block.length;
  const limit = output.length - STRIDE;
  let at = 0;
  let out = start;
  while (at < end) {
    const token = block[at++]!;
    let length = token >> 4;
    if (length < EXTENDED && at + STRIDE <= end && out + length <= limit) {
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
      for (let index = 0; index < length; index += STRIDE) copyStride(target, from + index, target, out + index);
    } else {
      for (let index = 0; index < length; index++) output[out + index] = output[from + index]!;
    }
    out += length;
  }
  throw corrupt();
}

export function unpackLz4(stream: Uint8Array, size: number): Uint8Array {
  const words = new DataView(stream.buffer, stream.byteOffset, stream.length);
  const output = new Uint8Array(size + STRIDE);
  let out = 0;
  for (let at = 0; at + 4 <= stream.length; ) {
    const length = words.getUint32(at, true);
    at += 4;
    if (length === MAGIC) continue;
    if (at + length > stream.length) throw corrupt();
    out = unpackBlock(stream.subarray(at, at + length), output, out);
    at += length;
  }
  return output.subarray(0, out);
}
