import { KiB } from "../../base/size.ts";
import { type ByteSource, readBytes } from "../byte-source.ts";
import { LAYER_SIGNATURE } from "../layers/layer-format.ts";
import { findFooter, VhdType } from "./vhd-format.ts";

/** A format, where its signature is (from the end of the file if negative), and the signature. */
const SIGNATURES = [
  ["vhdx", 0, "vhdxfile"],
  ["qcow2", 0, "QFI\xfb"],
  ["vhd", 0, "conectix"],
  // A fixed VHD is a raw image with a footer, which old versions of Virtual PC wrote a byte short.
  ["vhd", -512, "conectix"],
  ["vhd", -511, "conectix"],
  ["layer", 0, LAYER_SIGNATURE],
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
  ["RAR", 0, "Rar!\x1a\x07"],
  ["tar", 257, "ustar"],
] as const;

export type ImageFormat = (typeof SIGNATURES)[number][0] | "iso" | "raw";

/** Every signature lies within this many bytes of an end of the file. */
export const PROBE_SIZE = 512;

/** Where an optical disc's first volume descriptor names its standard: ISO 9660, or the extension that UDF uses. */
const VOLUME_DESCRIPTOR = 32 * KiB + 1;
const DISC_STANDARDS = ["CD001", "BEA01"];

const ARCHIVES: readonly ImageFormat[] = ["gzip", "xz", "zstd", "lz4", "bzip2", "zip", "7z", "RAR", "tar"];

export function isArchive(format: ImageFormat): boolean {
  return ARCHIVES.includes(format);
}

const text = (bytes: Uint8Array): string => String.fromCharCode(...bytes);

/** The format that a file's first and last `PROBE_SIZE` bytes announce. Either may be empty. */
export function matchSignature(head: Uint8Array, tail: Uint8Array): ImageFormat | undefined {
  const [start, end] = [text(head), text(tail)];
  return SIGNATURES.find(([, at, magic]) => (at < 0 ? end : start).slice(at).startsWith(magic))?.[0];
}

/** Tells an image's format from its content. */
export async function detectFormat(source: ByteSource): Promise<ImageFormat> {
  const length = Math.min(source.size, PROBE_SIZE);
  const head = await readBytes(source, 0, length);
  const tail = await readBytes(source, source.size - length, length);
  // The guest can write the start of a fixed VHD, so a signature there proves nothing. The footer decides.
  const found = findFooter(tail);
  if (found?.footer.type === VhdType.FIXED && found.footer.currentSize + found.length === source.size) return "vhd";
  const format = matchSignature(head, tail);
  if (format) return format;
  const isDisc = source.size > VOLUME_DESCRIPTOR + 5 && DISC_STANDARDS.includes(text(await readBytes(source, VOLUME_DESCRIPTOR, 5)));
  return isDisc ? "iso" : "raw";
}
