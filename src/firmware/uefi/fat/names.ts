// The two names of a FAT file.

import { fail } from "../status.ts";

const [BASE_LENGTH, EXTENSION_LENGTH] = [8, 3];
const [LOWER_BASE, LOWER_EXTENSION] = [0x08, 0x10];
export const MAX_NAME_LENGTH = 255;

/** Converts a name to upper case without changing its length. */
export function foldCase(name: string): string {
  return name.replace(/[^]/g, (unit) => (unit.toUpperCase().length === 1 ? unit.toUpperCase() : unit));
}

export function isShortNameCharacter(character: string): boolean {
  return /^[A-Z\d$%'\-_@~`!(){}^#&]$/.test(character);
}

export function checkName(name: string): void {
  if (name === "" || name.length > MAX_NAME_LENGTH || /[\p{Cc}"*/:<>?\\|]/u.test(name))
    fail("INVALID_PARAMETER", `a file cannot be named "${name}"`);
}

export function decodeShortName(raw: Uint8Array, cases = 0): string {
  const part = (start: number, length: number, lower: number): string => {
    const text = String.fromCharCode(...raw.subarray(start, start + length)).trimEnd();
    return cases & lower ? text.toLowerCase() : text;
  };
  const [base, extension] = [part(0, BASE_LENGTH, LOWER_BASE), part(BASE_LENGTH, EXTENSION_LENGTH, LOWER_EXTENSION)];
  return extension ? `${base}.${extension}` : base;
}

export function encodeShortName(base: string, extension = ""): Uint8Array {
  return Uint8Array.from(base.padEnd(BASE_LENGTH) + extension.padEnd(EXTENSION_LENGTH), (character) => character.charCodeAt(0));
}

/** `taken` holds the names that the directory already has, after `foldCase`. */
export function makeShortName(name: string, taken: ReadonlySet<string>): Uint8Array {
  const folded = foldCase(name);
  const dot = folded.lastIndexOf(".");
  const clean = (text: string): string => text.replace(/[. ]/g, "").replace(/[^]/g, (each) => (isShortNameCharacter(each) ? each : "_"));
  const [base, extension] =
    dot > 0 ? [clean(folded.slice(0, dot)), clean(folded.slice(dot + 1)).slice(0, EXTENSION_LENGTH)] : [clean(folded), ""];
  const plain = encodeShortName(base.slice(0, BASE_LENGTH), extension);
  if (decodeShortName(plain) === folded) return plain;
  for (let number = 1; ; number++) {
    const tail = `~${number}`;
    const raw = encodeShortName(base.slice(0, BASE_LENGTH - tail.length) + tail, extension);
    if (!taken.has(decodeShortName(raw))) return raw;
  }
}

export function shortNameChecksum(raw: Uint8Array): number {
  return raw.reduce((sum, byte) => (((sum & 1) << 7) + (sum >> 1) + byte) & 0xff, 0);
}
