// The .xz and .lzma containers, as far as Linux's own decompressor reads them. The packaged decoders
// lack the x86 filter, which every x86 kernel uses.

import { crc32 } from "../../base/crc32.ts";
import { alignUp } from "../../base/size.ts";
import { u16, u32, u64Number } from "../../base/wire.ts";
import { corrupt, LzmaDecoder } from "./lzma.ts";

const STREAM_HEADER_SIZE = 12;
const STREAM_FOOTER_SIZE = 12;
const FOOTER_MAGIC = 0x595a;
const CHECK_OFFSET = 7;
const CHECK_CRC32 = 1;
const FILTER_X86 = 0x04;
const FILTER_LZMA2 = 0x21;
const LZMA_HEADER_SIZE = 13;

/** Whether a byte can be the top of a short call's displacement. */
function isSignByte(byte: number): boolean {
  return byte === 0 || byte === 0xff;
}

/** The x86 filter made the targets of CALL and JMP absolute, so that they repeat. This makes them relative again. */
function undoX86Filter(bytes: Uint8Array): void {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  /** Bit N is set if the byte N + 1 back was an opcode that was left alone. */
  let skipped = 0;
  let last = -4;
  for (let at = 0; at < bytes.length - 4; at++) {
    if ((bytes[at]! & 0xfe) !== 0xe8) continue;
    skipped = at - last > 3 ? 0 : (skipped << (at - last - 1)) & 7;
    last = at;
    const back = 32 - Math.clz32(skipped);
    const ambiguous = skipped !== 0 && ((skipped & (skipped - 1)) !== 0 || isSignByte(bytes[at + 4 - back]!));
    if (ambiguous || !isSignByte(bytes[at + 4]!)) {
      skipped = (skipped << 1) | 1;
      continue;
    }
    let target = view.getInt32(at + 1, true) - (at + 5);
    if (skipped !== 0 && isSignByte((target >>> (24 - 8 * back)) & 0xff)) {
      target = (target ^ (-1 >>> (8 * back))) - (at + 5);
    }
    view.setInt32(at + 1, (target << 7) >> 7, true);
    at += 4;
  }
}

/** Whether the block's header names the x86 filter. */
function usesX86Filter(header: Uint8Array): boolean {
  const checked = header.length - u32.size;
  if (crc32(header.subarray(0, checked)) !== u32.get(header, checked, true)) throw corrupt();
  const flags = header[1]!;
  let at = 2;
  for (const sizeIsPresent of [flags & 0x40, flags & 0x80]) {
    if (sizeIsPresent) while (header[at++]! & 0x80);
  }
  const x86 = header[at] === FILTER_X86 && header[at + 1] === 0;
  if ((flags & 3) !== Number(x86) || header[x86 ? at + 2 : at] !== FILTER_LZMA2) {
    throw new Error("it uses a filter that x86 kernels do not");
  }
  return x86;
}

/** Decodes LZMA2's chunks. Returns how much it read and wrote. */
function unpackChunks(input: Uint8Array, output: Uint8Array): { read: number; written: number } {
  const decoder = new LzmaDecoder(input, output);
  let [at, origin, out] = [0, 0, 0];
  for (let control = input[at++]; control !== 0; control = input[at++]) {
    if (control === undefined || (control > 2 && control < 0x80)) throw corrupt();
    const stored = control < 0x80;
    const size = (stored ? 0 : (control & 0x1f) << 16) + u16.get(input, at, false) + 1;
    const packedSize = stored ? size : u16.get(input, at + 2, false) + 1;
    at += stored ? 2 : 4;
    if (control === 1 || control >= 0xe0) origin = out;
    if (control >= 0xc0) decoder.setProperties(input[at++]!);
    if (control >= 0xa0) decoder.resetState();
    if (at + packedSize > input.length || out + size > output.length) throw corrupt();
    if (stored) output.set(input.subarray(at, at + size), out);
    else if (decoder.decode(at, origin, out, out + size) < out + size) throw corrupt();
    at += packedSize;
    out += size;
  }
  return { read: at, written: out };
}

/** The unpacked size of a stream, which is the sum over the index at its end. */
export function xzSize(stream: Uint8Array): number {
  const footer = stream.length - STREAM_FOOTER_SIZE;
  if (footer < STREAM_HEADER_SIZE || u16.get(stream, stream.length - u16.size, false) !== FOOTER_MAGIC) throw corrupt();
  let at = footer - (u32.get(stream, footer + u32.size, true) + 1) * 4;
  if (stream[at++] !== 0) throw corrupt();
  const number = (): number => {
    let value = 0;
    for (let scale = 1; at < footer; scale *= 0x80) {
      value += (stream[at]! & 0x7f) * scale;
      if (stream[at++]! < 0x80) return value;
    }
    throw corrupt();
  };
  let size = 0;
  for (let blocks = number(); blocks > 0; blocks--) {
    // Each block has its packed size, and then its unpacked one.
    number();
    size += number();
  }
  return size;
}

export function unpackXz(stream: Uint8Array, size: number): Uint8Array {
  const output = new Uint8Array(size);
  const check = stream[CHECK_OFFSET]! & 0xf;
  const checkSize = check === 0 ? 0 : 4 << Math.floor((check - 1) / 3);
  let out = 0;
  // A zero in place of a header's size starts the index, which follows the last block.
  for (let at = STREAM_HEADER_SIZE; stream[at]; at += checkSize) {
    const header = stream.subarray(at, at + (stream[at]! + 1) * 4);
    const x86 = usesX86Filter(header);
    const { read, written } = unpackChunks(stream.subarray(at + header.length), output.subarray(out));
    const block = output.subarray(out, out + written);
    if (x86) undoX86Filter(block);
    at = alignUp(at + header.length + read, 4);
    out += written;
    if (check === CHECK_CRC32 && crc32(block) !== u32.get(stream, at, true)) throw new Error("its checksum is wrong");
  }
  return output.subarray(0, out);
}

/** Unpacks at most `capacity` bytes. The header states the size, or else has all ones there, and the stream marks its end. */
export function unpackLzma(stream: Uint8Array, capacity: number): Uint8Array {
  const output = new Uint8Array(Math.min(capacity, u64Number.get(stream, LZMA_HEADER_SIZE - u64Number.size, true)));
  const decoder = new LzmaDecoder(stream, output);
  decoder.setProperties(stream[0]!);
  decoder.resetState();
  return output.subarray(0, decoder.decode(LZMA_HEADER_SIZE, 0, 0, output.length));
}
