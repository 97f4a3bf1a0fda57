// Small kernels in each format, written by offset so that they do not share the loader's declarations.
import { execFileSync } from "node:child_process";

/** `segments` are { address, data, size?, virtual? }. */
export function elf({ segments, entry, bits = 64, machine = bits === 64 ? 62 : 3 }) {
  const header = Buffer.alloc(512);
  const word = bits / 8;
  const put = (at, value) => (bits === 64 ? header.writeBigUInt64LE(BigInt(value), at) : header.writeUInt32LE(value, at));
  header.write("\x7fELF", "latin1");
  header.set([bits / 32, 1, 1], 4);
  header.writeUInt16LE(2, 16);
  header.writeUInt16LE(machine, 18);
  put(24, entry);
  put(24 + word, 64);
  header.writeUInt16LE(bits === 64 ? 56 : 32, 30 + 3 * word);
  header.writeUInt16LE(segments.length, 32 + 3 * word);
  let offset = header.length;
  for (const [index, { address, data, size = data.length, virtual = address }] of segments.entries()) {
    const at = 64 + index * (bits === 64 ? 56 : 32);
    header.writeUInt32LE(1, at);
    [offset, virtual, address, data.length, size].forEach((value, field) => put(at + (field + 1) * word, value));
    offset += data.length;
  }
  return Buffer.concat([header, ...segments.map(({ data }) => data)]);
}

export function words(...values) {
  return Buffer.from(Uint32Array.from(values).buffer);
}

/** These are the commands that the kernel's build uses. */
export const COMPRESSORS = {
  gzip: "gzip -n -9",
  xz: "xz --check=crc32 --x86 --lzma2=dict=32MiB",
  lzma: "xz --format=lzma",
  lz4: "lz4 -l -9",
  zstd: "zstd -3 --long=27",
};

export function compress(command, input) {
  const [program, ...args] = command.split(" ");
  const stream = execFileSync(program, [...args, "-c"], { input, maxBuffer: 2 ** 30 });
  return program === "gzip" ? stream : Buffer.concat([stream, words(input.length)]);
}

export function bzImage(payload, { version = 0x20f, loadFlags64 = 1, initSize = 0x40_0000, alignment = 0x20_0000 } = {}) {
  const setup = Buffer.alloc(1024);
  const decompressor = Buffer.alloc(0x300, 0x90);
  setup.write("MZ");
  setup[0x1f1] = 1;
  setup.writeUInt32LE(Math.ceil((decompressor.length + payload.length) / 16), 0x1f4);
  setup.set([0x55, 0xaa, 0xeb, 0x6a, ...Buffer.from("HdrS")], 0x1fe);
  setup.writeUInt16LE(version, 0x206);
  setup.writeUInt32LE(0x7fff_ffff, 0x22c);
  setup.set([...words(alignment), 1], 0x230);
  setup.writeUInt16LE(loadFlags64, 0x236);
  setup.writeUInt32LE(2047, 0x238);
  setup.set(words(decompressor.length, payload.length, 0, 0, 0x100_0000, 0, initSize), 0x248);
  return Buffer.concat([setup, decompressor, payload]);
}

export function multibootHeader(flags, ...addresses) {
  return words(0x1bad_b002, flags, -(0x1bad_b002 + flags), ...addresses);
}
