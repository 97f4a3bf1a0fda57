// EFI_SIMPLE_TEXT_OUTPUT_PROTOCOL: UEFI specification, section 12.4.

import { oneLine } from "../../../base/errors.ts";
import { struct, u32, type ValueOf } from "../../../base/wire.ts";
import { succeed } from "../call.ts";
import type { Firmware, Service, ServiceTable } from "../firmware.ts";
import { fail } from "../status.ts";

const Mode = struct("text mode", { count: u32, mode: u32, attribute: u32, column: u32, row: u32, cursorVisible: u32 });
type Mode = ValueOf<typeof Mode>;

/** Every firmware supports this size. It is the only one offered, because a serial line does not report the terminal's real size. */
const [COLUMNS, ROWS] = [80, 25];
/** Light grey on black, which is shown in the terminal's own colours. */
const PLAIN = 0x07;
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

/** `change` edits the mode, and returns the text that makes the terminal match it. */
function update({ space, globals, host }: Firmware, change: (mode: Mode) => string): Promise<void> {
  const mode = space.get(globals.textMode, Mode);
  const text = change(mode);
  space.set(globals.textMode, Mode, mode);
  return host.serial.transmit(encoder.encode(text));
}

/** Long lines are left for the terminal to wrap. */
function advance(mode: Mode, text: string): string {
  for (const character of text) {
    if (character === "\r") mode.column = 0;
    else if (character === "\b") mode.column = Math.max(0, mode.column - 1);
    else if (character === "\n" || (character >= " " && ++mode.column >= COLUMNS)) mode.row = Math.min(mode.row + 1, ROWS - 1);
    mode.column %= COLUMNS;
  }
  return text;
}

function clear(mode: Mode): string {
  Object.assign(mode, { column: 0, row: 0 });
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
  return update(fw, (mode) => setColours(mode, PLAIN) + advance(mode, `${mode.column > 0 ? "\r\n" : ""}${indent}${oneLine(line)}\r\n`));
}

/** Shows the cursor and resets the colours, as an operating system expects whatever its loader did. */
export function restoreTerminal(fw: Firmware): Promise<void> {
  return update(fw, (mode) => setColours(mode, PLAIN) + setCursor(mode, true));
}

const setCursorPosition: Service = (fw, call) => {
  const [column, row] = [call.size(1), call.size(2)];
  if (column >= COLUMNS || row >= ROWS) fail("UNSUPPORTED", "the position is off the screen");
  return update(fw, (mode) => (Object.assign(mode, { column, row }), `\x1b[${row + 1};${column + 1}H`));
};

export const TEXT_OUTPUT: ServiceTable = {
  Reset: (fw) => update(fw, (mode) => setColours(mode, PLAIN) + clear(mode)),
  OutputString: (fw, call) => update(fw, (mode) => advance(mode, fw.space.string(call.required(1)))),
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
