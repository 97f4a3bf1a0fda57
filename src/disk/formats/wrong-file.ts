// A file without a known signature is taken for a raw disk. These checks catch the files that plainly are no disk at all.

import { ConfigError } from "../../base/errors.ts";
import { KiB } from "../../base/size.ts";
import { u16, u32 } from "../../base/wire.ts";
import { type ByteSource, readBytes } from "../byte-source.ts";
import { PROBE_SIZE } from "./detect.ts";
import { damaged } from "./mapped-disk.ts";

/** Tools that keep large files out of a repository leave a short text in their place. */
const MAX_POINTER_SIZE = KiB;
const POINTERS = [
  [/^version https:\/\/(git-lfs|hawser)\.github\.com\/spec\//, "a Git LFS pointer", "git lfs pull"],
  [/^[./]*(git)?\/annex\/objects\//, "a git-annex pointer", "git annex get"],
] as const;
const WEB_PAGE = /^\s*<(!doctype html|html|head|body|\?xml|!--)/i;

/** The formats that have a signature, by the ends of their files' names. */
const PROMISES = [
  [/\.qcow2?$/i, "a qcow2 image"],
  [/\.a?vhd$/i, "a VHD"],
  [/\.a?vhdx$/i, "a VHDX"],
  [/\.iso$/i, "a disc image"],
] as const;
const RAW_NAME = /\.(img|raw)$/i;
const BOOT_SIGNATURE = 0xaa55;

/** The primary volume descriptor of ISO 9660, and where it has the size of the disc. */
const DESCRIPTOR = { offset: 32 * KiB, length: 132, start: "\x01CD001", blockCount: 80, blockSize: 128 };
/** Some programs count the padding that follows a disc's data, and do not write it. */
const MAX_PADDING = 300 * KiB;

/** Returns the start of the file as text, if both of its ends are text. */
async function textOf(source: ByteSource): Promise<string | undefined> {
  const length = Math.min(source.size, PROBE_SIZE);
  const head = await readBytes(source, 0, length);
  const isText = (bytes: Uint8Array): boolean => bytes.every((byte) => byte >= 0x20 || (byte >= 9 && byte <= 13));
  return isText(head) && isText(await readBytes(source, source.size - length, length)) ? new TextDecoder().decode(head) : undefined;
}

function wrongFile({ name }: ByteSource, finding: string): ConfigError {
  return new ConfigError(`${name} ${finding}; to use its bytes as they are, open it with raw:`);
}

/** Refuses the text that version control or a web server has left in place of a file. */
export async function refusePlaceholder(source: ByteSource, name: string): Promise<void> {
  const text = await textOf(source);
  if (!text) return;
  const [, pointer, command] = POINTERS.find(([start]) => source.size <= MAX_POINTER_SIZE && start.test(text)) ?? [];
  if (pointer) throw new ConfigError(`${source.name} is ${pointer}, not a disk image: fetch the image with ${command}`);
  if (WEB_PAGE.test(text) && !/\.(x?html?|xml|svg)$/i.test(name))
    throw wrongFile(source, "is a web page or a server's error, not a disk image");
  if (RAW_NAME.test(name) && source.size % 512 !== 0) throw wrongFile(source, "is text, not a disk image");
}

/** `format` is what the content of the file showed, and `name` is the last part of its path or URL. */
export async function refuseWrongFile(source: ByteSource, name: string, format: "raw" | "iso"): Promise<void> {
  if (source.size === 0) return;
  if (format === "iso") return /\.iso$/i.test(name) ? refuseShortDisc(source) : undefined;
  await refusePlaceholder(source, name);
  if (RAW_NAME.test(name)) return refuseShortDisk(source);
  const promised = PROMISES.find(([end]) => end.test(name))?.[1];
  if (promised) throw wrongFile(source, `is not ${promised}, whatever its name says, or it is cut short`);
}

/** A disk that has a boot sector or a partition table is made of whole sectors. */
async function refuseShortDisk(source: ByteSource): Promise<void> {
  if (source.size % 512 === 0 || source.size < 512) return;
  if (u16.get(await readBytes(source, 510, 2), 0, true) === BOOT_SIGNATURE) throw wrongFile(source, "is cut short within a sector");
}

async function refuseShortDisc(source: ByteSource): Promise<void> {
  const bytes = await readBytes(source, DESCRIPTOR.offset, Math.min(DESCRIPTOR.length, source.size - DESCRIPTOR.offset));
  if (bytes.length < DESCRIPTOR.length || !String.fromCharCode(...bytes).startsWith(DESCRIPTOR.start)) return;
  const size = u32.get(bytes, DESCRIPTOR.blockCount, true) * u16.get(bytes, DESCRIPTOR.blockSize, true);
  if (size <= source.size + MAX_PADDING) return;
  throw damaged(source, `it is cut short: its disc has ${size} bytes, and the file has ${source.size}; raw: opens what there is`);
}
