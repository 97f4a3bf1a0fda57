// EFI_SIMPLE_TEXT_OUTPUT_PROTOCOL: UEFI specification, section 12.4.

import { oneLine } from "../../../base/errors.ts";
import { struct, u32, type ValueOf } from "../../../base/wire.ts";
import { succeed } from "../call.ts";
import type { Firmware, Service, ServiceTable } from "../firmware.ts";
import { COLUMNS, ROWS, ScreenText } from "../screen/text.ts";
import { fail } from "../status.ts";

const Mode = struct("text mode", { count: u32, mode: u32, attribute: u32, column: u32, row: u32, cursorVisible: u32 });
type Mode = ValueOf<typeof Mode>;

/** Light grey on black, which is shown in the terminal's own colours. */
const PLAIN = 0x07;
const SELECTED = 0x70;
const BRIGHT = 0x08;
/** EFI's colours have blue in the lowest bit, and ANSI's have red. */
const ANSI_COLOURS = [0, 4, 2, 6, 1, 5, 3, 7];
const CLEAR = "\x1b[2J\x1b[H";
const encoder = new TextEncoder();

function colours(attribute: number): string {
  const background = attribute >> 4 ? `;${40 + ANSI_COLOURS[(attribute >> 4) & 7]!}` : "";
  if (attribute === PLAIN) return "\x1b[0m";
  // White on the terminal's own background could be white on white.
  if (attribute === (PLAIN | BRIGHT)) return "\x1b[0;1m";
  return `\x1b[0;${(attribute & BRIGHT ? 90 : 30) + ANSI_COLOURS[attribute & 7]!}${background}m`;
}

/** `change` edits the mode, draws on the screen if there is one, and returns the text that makes the terminal match. */
function update(fw: Firmware, change: (mode: Mode, screen: ScreenText | undefined) => string): Promise<void> {
  const { space, globals, host } = fw;
  const [mode, screen] = [space.get(globals.textMode, Mode), ScreenText.of(fw)];
  Object.assign(mode, { column: Math.min(mode.column, COLUMNS - 1), row: Math.min(mode.row, ROWS - 1) });
  screen?.hideCursor();
  const text = change(mode, screen);
  if (mode.cursorVisible) screen?.showCursor(mode.column, mode.row);
  space.set(globals.textMode, Mode, mode);
  return host.serial.transmit(encoder.encode(text));
}

/** The screen is scrolled once, however many lines the text has. On the terminal, long lines are left for it to wrap. */
function advance(mode: Mode, screen: ScreenText | undefined, text: string): string {
  const cells = new Map<number, string>();
  for (const character of text) {
    if (screen && character >= " ") cells.set(mode.row * COLUMNS + mode.column, character);
    if (character === "\r") mode.column = 0;
    else if (character === "\b") mode.column = Math.max(0, mode.column - 1);
    else if (character === "\n" || (character >= " " && ++mode.column >= COLUMNS)) mode.row++;
    mode.column %= COLUMNS;
  }
  const scrolled = Math.max(mode.row - (ROWS - 1), 0);
  mode.row -= scrolled;
  if (scrolled > 0) screen?.scroll(scrolled, mode.attribute);
  for (const [cell, character] of cells) {
    const row = Math.floor(cell / COLUMNS) - scrolled;
    if (row >= 0) screen?.put(character, cell % COLUMNS, row, mode.attribute);
  }
  return text;
}

function clear(mode: Mode, screen: ScreenText | undefined): string {
  Object.assign(mode, { column: 0, row: 0 });
  screen?.clear(mode.attribute);
  return CLEAR;
}

function setColours(mode: Mode, attribute: number): string {
  const changes = mode.attribute !== attribute;
  mode.attribute = attribute;
  return changes ? colours(attribute) : "";
}

function setCursor(mode: Mode, visible: boolean): string {
  const changes = Boolean(mode.cursorVisible) !== visible;
  mode.cursorVisible = Number(visible);
  return changes ? `\x1b[?25${visible ? "h" : "l"}` : "";
}

function checkMode(mode: number): void {
  if (mode !== 0) fail("UNSUPPORTED", `there is no text mode ${mode}`);
}

/** Prints a message from the firmware on a line of its own. */
export function printLine(fw: Firmware, line: string): Promise<void> {
  const indent = /^ */.exec(line)![0];
  return update(
    fw,
    (mode, screen) => setColours(mode, PLAIN) + advance(mode, screen, `${mode.column > 0 ? "\r\n" : ""}${indent}${oneLine(line)}\r\n`),
  );
}

/** Takes back a line that `printLine` has just printed. */
export function eraseLine(fw: Firmware): Promise<void> {
  return update(fw, (mode, screen) => {
    mode.row = Math.max(mode.row - 1, 0);
    advance(mode, screen, `\r${" ".repeat(COLUMNS - 1)}\r`);
    return "\x1b[A\x1b[2K";
  });
}

/** Replaces all the text with these lines, and highlights the one that is selected. */
export function showPage(fw: Firmware, lines: readonly string[], selected?: number): Promise<void> {
  return update(fw, (mode, screen) => {
    const print = (attribute: number, text: string): string => setColours(mode, attribute) + advance(mode, screen, text);
    const start = setColours(mode, PLAIN) + clear(mode, screen) + setCursor(mode, selected === undefined);
    return start + lines.map((line, index) => print(index === selected ? SELECTED : PLAIN, line) + print(PLAIN, "\r\n")).join("");
  });
}

/** Shows the cursor and resets the colours, as an operating system expects whatever its loader did. The picture stays as it is. */
export function restoreTerminal(fw: Firmware): Promise<void> {
  const sent = update(fw, (mode) => setColours(mode, PLAIN) + setCursor(mode, true));
  ScreenText.of(fw)?.hideCursor();
  return sent;
}

const setCursorPosition: Service = (fw, call) => {
  const [column, row] = [call.size(1), call.size(2)];
  if (column >= COLUMNS || row >= ROWS) fail("UNSUPPORTED", "the position is off the screen");
  return update(fw, (mode) => (Object.assign(mode, { column, row }), `\x1b[${row + 1};${column + 1}H`));
};

export const TEXT_OUTPUT: ServiceTable = {
  Reset: (fw) => update(fw, (mode, screen) => setColours(mode, PLAIN) + clear(mode, screen)),
  OutputString: (fw, call) => update(fw, (mode, screen) => advance(mode, screen, fw.space.string(call.required(1)))),
  TestString: succeed,
  QueryMode: (_, call) => {
    checkMode(call.size(1));
    call.output(2, COLUMNS);
    call.output(3, ROWS);
  },
  SetMode: (fw, call) => (checkMode(call.size(1)), update(fw, clear)),
  SetAttribute: (fw, call) => update(fw, (mode) => setColours(mode, call.u32(1) & 0x7f)),
  ClearScreen: (fw) => update(fw, clear),
  SetCursorPosition: setCursorPosition,
  EnableCursor: (fw, call) => update(fw, (mode) => setCursor(mode, call.flag(1))),
};

export function storeTextOutput(fw: Firmware): number {
  fw.globals.textMode = fw.store(Mode.encode({ count: 1, attribute: PLAIN, cursorVisible: 1 }));
  return fw.storeInterface(TEXT_OUTPUT, fw.globals.textMode);
}
