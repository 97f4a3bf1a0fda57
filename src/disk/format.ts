import type { ByteSource } from "./byte-source.ts";

export type ImageFormat = (typeof SIGNATURES)[number][0] | "raw";

const PROBE_SIZE = 512;

/** A format, where its signature is (from the end of the file if negative), and the signature. */
const SIGNATURES = [
  ["VHDX", 0, "vhdxfile"],
  ["VHD", 0, "conectix"],
  // A fixed VHD is a raw image with a footer, which old versions of Virtual PC wrote a byte short.
  ["VHD", -512, "conectix"],
  ["VHD", -511, "conectix"],
  ["qcow2", 0, "QFI\xfb"],
  ["QED", 0, "QED\0"],
  ["VMDK", 0, "KDMV"],
  ["VMDK", 0, "COWD"],
  ["VMDK", 0, "# Disk DescriptorFile"],
  ["VDI", 64, "\x7f\x10\xda\xbe"],
  ["Parallels", 0, "WithoutFreeSpace"],
  ["Parallels", 0, "WithouFreSpacExt"],
  ["DMG", -512, "koly"],
  ["gzip", 0, "\x1f\x8b\x08"],
  ["xz", 0, "\xfd7zXZ\0"],
  ["zstd", 0, "\x28\xb5\x2f\xfd"],
  ["lz4", 0, "\x04\x22\x4d\x18"],
  ["bzip2", 4, "1AY&SY"],
  ["zip", 0, "PK\x03\x04"],
  ["7z", 0, "7z\xbc\xaf\x27\x1c"],
  ["tar", 257, "ustar"],
] as const;

const ARCHIVES: readonly ImageFormat[] = ["gzip", "xz", "zstd", "lz4", "bzip2", "zip", "7z", "tar"];

export function isArchive(format: ImageFormat): boolean {
  return ARCHIVES.includes(format);
}

/** Tells an image's format from its first and last bytes. */
export async function detectFormat(source: ByteSource): Promise<ImageFormat> {
  const length = Math.min(source.size, PROBE_SIZE);
  if (length === 0) return "raw";
  const head = await readText(source, 0, length);
  const tail = await readText(source, source.size - length, length);
  const match = SIGNATURES.find(([, at, magic]) => (at < 0 ? tail : head).slice(at).startsWith(magic));
  return match?.[0] ?? "raw";
}

async function readText(source: ByteSource, offset: number, length: number): Promise<string> {
  const bytes = new Uint8Array(length);
  await source.read(offset, [bytes]);
  return String.fromCharCode(...bytes);
}
