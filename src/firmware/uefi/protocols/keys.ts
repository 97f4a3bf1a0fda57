// Turns what a terminal sends, and the keys of the keyboard, into EFI's keys.

import type { FirmwareKey } from "../host.ts";

export interface Key {
  /** The scan code. It is zero for a key that has a character. */
  readonly scan: number;
  readonly character: number;
  /** Whether the key is a letter with Ctrl. If so, `character` is its control code. */
  readonly control: boolean;
  /** A terminal reports neither of these. Shift is left out for a key that has a character, as it has had its effect. */
  readonly shift?: boolean;
  readonly alt?: boolean;
  /** How many bytes of the terminal's input the key took. It is zero for a key of the keyboard. */
  readonly length: number;
}

export const LONGEST_KEY = 8;
export const Scan = {
  up: 1,
  down: 2,
  right: 3,
  left: 4,
  home: 5,
  end: 6,
  insert: 7,
  delete: 8,
  pageUp: 9,
  pageDown: 10,
  f1: 11,
  escape: 0x17,
};
export const RETURN = 13;
const [BACKSPACE, TAB, LINE_FEED, ESCAPE, DELETE] = [8, 9, 10, 0x1b, 0x7f];

/** The scan codes of escape sequences that end in a letter. */
const LETTERS: Readonly<Record<string, number>> = {
  A: Scan.up,
  B: Scan.down,
  C: Scan.right,
  D: Scan.left,
  H: Scan.home,
  F: Scan.end,
  P: Scan.f1,
  Q: Scan.f1 + 1,
  R: Scan.f1 + 2,
  S: Scan.f1 + 3,
};
/** The scan codes of escape sequences that end in a number and a tilde. */
const NUMBERS: Readonly<Record<string, number>> = {
  1: Scan.home,
  2: Scan.insert,
  3: Scan.delete,
  4: Scan.end,
  5: Scan.pageUp,
  6: Scan.pageDown,
  7: Scan.home,
  8: Scan.end,
  ...Object.fromEntries([11, 12, 13, 14, 15, 17, 18, 19, 20, 21, 23, 24].map((number, index) => [number, Scan.f1 + index])),
};

function key(length: number, scan: number, character = 0, control = false): Key {
  return { scan, character, control, length };
}

function decodeEscape(bytes: Uint8Array, final: boolean): Key | undefined {
  const text = String.fromCharCode(...bytes.subarray(1));
  const match = /^[[O](\d*)(?:;\d*)?([@-~])/.exec(text);
  if (match) return key(1 + match[0].length, (match[2] === "~" ? NUMBERS[match[1]!] : LETTERS[match[2]!]) ?? 0);
  return !final && bytes.length < LONGEST_KEY && /^([[O][\d;]*)?$/.test(text) ? undefined : key(1, Scan.escape);
}

/**
 * Decodes the first key in `bytes`. Returns undefined if the rest of the key may still arrive, unless `final` says that it will not. Bytes
 * that mean nothing give a key with neither a scan code nor a character.
 */
export function decodeKey(bytes: Uint8Array, final: boolean): Key | undefined {
  const first = bytes[0]!;
  if (first === ESCAPE) return decodeEscape(bytes, final);
  if (first === RETURN || first === LINE_FEED) return key(first === RETURN && bytes[1] === LINE_FEED ? 2 : 1, 0, RETURN);
  if (first === DELETE) return key(1, 0, BACKSPACE);
  if (first < 0x80) return key(1, 0, first, first > 0 && first <= 26 && first !== BACKSPACE && first !== TAB);
  const length = first >= 0xf0 ? 4 : first >= 0xe0 ? 3 : first >= 0xc0 ? 2 : 1;
  if (bytes.length < length) return final ? key(bytes.length, 0) : undefined;
  const text = new TextDecoder().decode(bytes.slice(0, length));
  return text.length === 1 && text !== "\ufffd" ? key(length, 0, text.charCodeAt(0)) : key(1, 0);
}

/** The keyboard's keys that have a scan code, in the order of those codes. */
const NAMED_KEYS =
  "ArrowUp ArrowDown ArrowRight ArrowLeft Home End Insert Delete PageUp PageDown F1 F2 F3 F4 F5 F6 F7 F8 F9 F10 F11 F12 Escape".split(" ");

export function translateKey({ name, character, shift, control, alt }: FirmwareKey): Key {
  const scan = NAMED_KEYS.indexOf(name) + 1;
  const code = name === "Backspace" ? BACKSPACE : character === "\n" ? RETURN : character.charCodeAt(0) || 0;
  const isControl = control && name.startsWith("Key");
  return { ...key(0, scan, isControl ? code & 0x1f : code, isControl), shift: shift && scan > 0, alt };
}
