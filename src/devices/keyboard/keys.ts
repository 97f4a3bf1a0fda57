// The keys of a PC's keyboard, by the names that browsers give their positions, and what they type in the US layout.

import { ConfigError } from "../../base/errors.ts";

/** Each row names keys whose scan codes in set 1 follow each other. A code's upper byte is its prefix. */
const ROWS: readonly (readonly [first: number, names: string])[] = [
  [0x01, "Escape Digit1 Digit2 Digit3 Digit4 Digit5 Digit6 Digit7 Digit8 Digit9 Digit0 Minus Equal Backspace"],
  [0x0f, "Tab KeyQ KeyW KeyE KeyR KeyT KeyY KeyU KeyI KeyO KeyP BracketLeft BracketRight Enter"],
  [0x1d, "ControlLeft KeyA KeyS KeyD KeyF KeyG KeyH KeyJ KeyK KeyL Semicolon Quote Backquote"],
  [0x2a, "ShiftLeft Backslash KeyZ KeyX KeyC KeyV KeyB KeyN KeyM Comma Period Slash ShiftRight"],
  [0x37, "NumpadMultiply AltLeft Space CapsLock F1 F2 F3 F4 F5 F6 F7 F8 F9 F10 NumLock ScrollLock"],
  [0x47, "Numpad7 Numpad8 Numpad9 NumpadSubtract Numpad4 Numpad5 Numpad6 NumpadAdd Numpad1 Numpad2 Numpad3 Numpad0 NumpadDecimal"],
  [0x56, "IntlBackslash F11 F12 NumpadEqual"],
  [0x70, "KanaMode Lang2 Lang1 IntlRo"],
  [0x79, "Convert"],
  [0x7b, "NonConvert"],
  [0x7d, "IntlYen NumpadComma"],
  [0xe01c, "NumpadEnter ControlRight"],
  [0xe035, "NumpadDivide"],
  [0xe037, "PrintScreen AltRight"],
  [0xe047, "Home ArrowUp PageUp"],
  [0xe04b, "ArrowLeft"],
  [0xe04d, "ArrowRight"],
  [0xe04f, "End ArrowDown PageDown Insert Delete"],
  [0xe05b, "MetaLeft MetaRight ContextMenu"],
  [0xe11d, "Pause"],
];

export const SCAN_CODES: ReadonlyMap<string, number> = new Map(
  ROWS.flatMap(([first, names]) => names.split(" ").map((name, index) => [name, first + index] as const)),
);

/** What the keys from a scan code on type, without Shift and with it. */
const LAYOUT: readonly (readonly [first: number, plain: string, shifted: string])[] = [
  [0x02, "1234567890-=", "!@#$%^&*()_+"],
  [0x0f, "\tqwertyuiop[]\n", "\tQWERTYUIOP{}\n"],
  [0x1e, "asdfghjkl;'`", 'ASDFGHJKL:"~'],
  [0x2b, "\\zxcvbnm,./", "|ZXCVBNM<>?"],
  [0x39, " ", " "],
  [0x37, "*", "*"],
  [0x47, "789-456+1230.", "789-456+1230."],
  [0xe01c, "\n", "\n"],
  [0xe035, "/", "/"],
];

const SHIFT = SCAN_CODES.get("ShiftLeft")!;
const MODIFIERS = ["Control", "Shift", "Alt", "Meta"];

/** A stroke is a scan code, with this bit if the key is let go. */
export const RELEASE = 0x1_0000;
/** In a list of strokes, this gives the guest a moment to take what came before. */
export const GAP = 0;

export function characterOf(code: number, isShifted: boolean): string {
  const row = LAYOUT.find(([first, plain]) => code >= first && code < first + plain.length);
  return row?.[isShifted ? 2 : 1][code - row[0]] ?? "";
}

/** The keys to hold for a character, or undefined if the US layout lacks it. */
export function keysFor(character: string): number[] | undefined {
  for (const [first, plain, shifted] of LAYOUT) {
    if (plain.includes(character)) return [first + plain.indexOf(character)];
    if (shifted.includes(character)) return [SHIFT, first + shifted.indexOf(character)];
  }
  return undefined;
}

/** The keys of a chord such as "Control+Alt+F2", in the order in which they go down. */
export function parseChord(chord: string): number[] {
  if (typeof chord !== "string") throw new ConfigError('a key must be given by its name, like "Enter" or "Control+Alt+F2"');
  const keys = chord.split(/(?<=[^+])\+/).flatMap((name) => {
    const code = SCAN_CODES.get(MODIFIERS.includes(name) ? `${name}Left` : name);
    const found = code ? [code] : name.length === 1 ? keysFor(name) : undefined;
    if (!found) throw new ConfigError(`there is no key ${JSON.stringify(name)}: give a character, or a name like Enter, ArrowUp or KeyA`);
    return found;
  });
  return [...new Set(keys)];
}

export function releasing(keys: readonly number[]): number[] {
  return keys.map((code) => code | RELEASE).reverse();
}

export function pressing(keys: readonly number[]): number[] {
  return [...keys, ...releasing(keys), GAP];
}

export function typing(text: string): number[] {
  if (typeof text !== "string") throw new ConfigError("the text to type must be a string");
  return [...text.replace(/\r\n?/g, "\n")].flatMap((character) => {
    const keys = keysFor(character);
    if (!keys) throw new ConfigError(`cannot type ${JSON.stringify(character)}, because a US keyboard has no key for it`);
    return pressing(keys);
  });
}
