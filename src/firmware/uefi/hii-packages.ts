// The package lists of the Human Interface Infrastructure, and the strings in them: UEFI specification, section 33.3.

import { type Field, guid, reserved, type Struct, struct, u8, u16, u24, u32 } from "../../base/wire.ts";
import { fail } from "./status.ts";

export const ListHeader = struct("HII package list", { id: guid, length: u32 });
const PackageHeader = struct("HII package", { length: u24, type: u8 });
const StringsHeader = struct("HII string package", { package: PackageHeader, size: u32, blocks: u32, windowsAndName: reserved(34) });
const blockField = (value: Field<number>): Struct<{ value: number }> => struct("HII string block", { value });
const [Byte, Word, DoubleWord] = [blockField(u8), blockField(u16), blockField(u32)];

export const PackageType = { all: 0, guid: 1, strings: 4, end: 0xdf };
const Block = {
  end: 0,
  string: 0x14,
  stringWithFont: 0x15,
  strings: 0x16,
  stringsWithFont: 0x17,
  duplicate: 0x20,
  skip16: 0x21,
  skip8: 0x22,
};
/** The blocks that hold no string, by the field that gives their length. */
const EXTENDED: Readonly<Record<number, typeof Byte>> = { 0x30: Byte, 0x31: Word, 0x32: DoubleWord };
export const MAX_PACKAGES = 256;

export interface Package {
  readonly type: number;
  /** Includes the header. */
  readonly bytes: Uint8Array;
}

export function packagesIn(list: Uint8Array): Package[] {
  const packages: Package[] = [];
  for (let at = ListHeader.size; at < list.length;) {
    const { length, type } = PackageHeader.read(list, at);
    if (type === PackageType.end) break;
    if (length < PackageHeader.size || at + length > list.length) fail("INVALID_PARAMETER", "a package does not fit its list");
    if (packages.push({ type, bytes: list.subarray(at, (at += length)) }) > MAX_PACKAGES)
      fail("OUT_OF_RESOURCES", "the list has too many packages");
  }
  return packages;
}

/** A string package's own language, and then its secondary ones. */
export function languagesOf({ bytes }: Package): string[] {
  const text = bytes.subarray(StringsHeader.size, StringsHeader.read(bytes).size);
  return new TextDecoder("latin1").decode(text).split("\0")[0]!.split(";");
}

/** Returns the string with its terminating NUL, or undefined if the package has none of that ID. */
export function findString({ bytes }: Package, wanted: number, mayFollow = true): Uint8Array | undefined {
  let at = StringsHeader.read(bytes).blocks;
  const next = (field: typeof Byte): number => field.read(bytes, (at += field.size) - field.size).value;
  for (let id = 1; id <= wanted;) {
    const [start, type] = [at, next(Byte)];
    if (type === Block.end) break;
    if (type >= Block.string && type <= Block.stringsWithFont) {
      if (type === Block.stringWithFont || type === Block.stringsWithFont) at++;
      for (let count = type >= Block.strings ? next(Word) : 1; count > 0; count--) {
        const first = at;
        while (at < bytes.length && (bytes[at] || bytes[at + 1])) at += 2;
        next(Word);
        if (id++ === wanted) return bytes.subarray(first, at);
      }
    } else if (type === Block.duplicate) {
      const original = next(Word);
      if (id++ === wanted) return mayFollow ? findString({ type: PackageType.strings, bytes }, original, false) : undefined;
    } else if (type === Block.skip8 || type === Block.skip16) {
      id += next(type === Block.skip8 ? Byte : Word);
    } else {
      at++;
      const length = next(EXTENDED[type] ?? fail("UNSUPPORTED", `the firmware reads no string block of type ${type}`));
      at = Math.max(at, start + length);
    }
  }
  return undefined;
}
