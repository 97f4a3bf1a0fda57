// Joins this process's terminal to that of a command in the guest.
import { spawnSync } from "node:child_process";
import type { GuestProcess, TerminalSize } from "../devices/agent/command.ts";

/** Ctrl+] three times in a second hangs up, which is the way out of a guest that no longer answers. */
const HANG_UP = { key: 0x1d, presses: 3, withinMs: 1000 };

const screen = (): NodeJS.WriteStream | undefined =>
  [process.stdout, process.stderr].find(({ isTTY, columns, rows }) => isTTY && columns > 0 && rows > 0);

export function terminalSize(): TerminalSize | undefined {
  const stream = screen();
  return stream && { columns: stream.columns, rows: stream.rows };
}

/** Passes on every change of size until the signal aborts. */
export function followSize(child: GuestProcess, until: AbortSignal): void {
  const resize = (): void => {
    const size = terminalSize();
    if (size) child.resize(size.columns, size.rows);
  };
  const streams = [process.stdout, process.stderr];
  for (const stream of streams) stream.on("resize", resize);
  until.addEventListener("abort", () => streams.forEach((stream) => stream.off("resize", resize)));
}

/** Has every key go to the command, Ctrl+C included, until the signal aborts. Returns a function that must see all the input. */
export function takeKeys(until: AbortSignal): (bytes: Uint8Array) => void {
  const { stdin } = process;
  stdin.setRawMode(true);
  // Node's raw mode still turns each line feed into a new line, which would misplace the cursor of a full-screen program.
  if (process.stdout.isTTY) spawnSync("stty", ["-opost"], { stdio: ["inherit", "ignore", "ignore"] });
  until.addEventListener("abort", () => stdin.destroyed || stdin.setRawMode(false));
  let presses: number[] = [];
  return (bytes) => {
    const now = performance.now();
    for (const byte of bytes) {
      presses = byte === HANG_UP.key ? [...presses.filter((at) => now - at < HANG_UP.withinMs), now] : [];
      if (presses.length === HANG_UP.presses) process.emit("SIGHUP", "SIGHUP");
    }
  };
}
