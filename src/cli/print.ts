import { pipeline } from "node:stream/promises";
import { oneLine } from "../base/errors.ts";
import { escapeControls } from "../base/text.ts";

/** Writes to standard output. Text may quote untrusted files, so its control characters are escaped. Bytes go out as they are. */
export async function print(content: string | Uint8Array): Promise<void> {
  await pipeline([typeof content === "string" ? escapeControls(content) : content], process.stdout, { end: false }).catch(
    (error: unknown) => {
      // A broken pipe is no error: a reader such as `head` has read all that it wants.
      if ((error as NodeJS.ErrnoException).code !== "EPIPE") throw error;
    },
  );
}

export function printJson(value: unknown): Promise<void> {
  return print(`${JSON.stringify(value, null, 2)}\n`);
}

export function printTable(headings: readonly string[], rows: readonly (string | number)[][]): Promise<void> {
  const cells = [headings, ...rows].map((row) => row.map((cell) => oneLine(String(cell))));
  const widths = headings.map((_, column) => Math.max(...cells.map((row) => row[column]!.length)));
  const lines = cells.map((row) => row.map((cell, column) => cell.padEnd(widths[column]!)).join("  "));
  return print(lines.map((line) => `${line.trimEnd()}\n`).join(""));
}
