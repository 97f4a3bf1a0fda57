import { ConfigError } from "./errors.ts";

/** A GUID as lower-case text without braces, so that `===` compares and a `Map` can key on it. */
export type Guid = string;

export const GUID_SIZE = 16;
export const NIL_GUID: Guid = "00000000-0000-0000-0000-000000000000";

const PATTERN = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/;
/** The first three groups are stored little-endian, and the rest in the order of the text. */
const BYTE_ORDER = [3, 2, 1, 0, 5, 4, 7, 6, 8, 9, 10, 11, 12, 13, 14, 15];

function bare(text: string): string {
  return text.toLowerCase().replace(/^\{(.*)\}$/, "$1");
}

/** Accepts either case, with or without braces. */
export function parseGuid(text: string): Guid {
  const guid = bare(text);
  if (!PATTERN.test(guid)) throw new ConfigError(`"${text}" is not a GUID`);
  return guid;
}

export function guidToBytes(guid: Guid): Uint8Array {
  const digits = parseGuid(guid).replaceAll("-", "");
  return Uint8Array.from(BYTE_ORDER, (index) => parseInt(digits.slice(index * 2, index * 2 + 2), 16));
}

export function guidFromBytes(bytes: Uint8Array, offset = 0): Guid {
  if (offset + GUID_SIZE > bytes.length) throw new RangeError("a GUID takes 16 bytes");
  const digits = BYTE_ORDER.map((index) => bytes[offset + index]!.toString(16).padStart(2, "0")).join("");
  return digits.replace(/^(.{8})(.{4})(.{4})(.{4})/, "$1-$2-$3-$4-");
}

/** Whether `parseGuid` accepts the text. */
export function isGuid(text: string): boolean {
  return PATTERN.test(bare(text));
}
