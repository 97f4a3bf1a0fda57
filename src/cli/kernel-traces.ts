// A command's caller does not see the guest's console. So when the kernel fails, this shows the part of the console that says why.
import { stripVTControlCharacters } from "node:util";
import { HaltError } from "../base/halt.ts";
import { escapeControls } from "../base/text.ts";
import type { Machine } from "../machine/machine.ts";

/** Every oops has a line such as "Oops: 0002 [#1] SMP". */
const OOPS = /: [\da-f]{4} \[#\d+\]/;
/** The lines before that one which say what went wrong. */
const OOPS_CAUSE = /BUG|\[ cut here \]/;
const PANIC = /(?<!\[ end )Kernel panic - not syncing/;
const TRACE_END = /---\[ end |Kernel Offset: |Rebooting in \d/;
const KERNEL_LINE = /^\[ *\d+\.\d+\] /m;
/** An oops ends its process with SIGKILL or SIGSEGV. */
const OOPS_CODES = [137, 139];

const LEAD_LINES = 12;
const END_LINES = 30;
const MAX_TRACE_LINES = 300;
const MAX_LINE_LENGTH = 1000;
/** One fault can set off any number of others, and the first is the one that matters. */
const MAX_TRACES = 4;
const MAX_CONSOLE_WAITS = 20;
const DMESG_MS = 10_000;

/** Writes text for the user. The text is safe for a terminal. */
export type Show = (text: string) => void;

function quote(heading: string, lines: readonly string[]): string {
  const safe = lines.map((line) => escapeControls(stripVTControlCharacters(line.slice(0, MAX_LINE_LENGTH)).replaceAll("\r", "")));
  return `tabvisor: ${heading}:\n${safe.map((line) => `  ${line}\n`).join("")}`;
}

/** Picks the oopses and panics out of a kernel's messages. */
export class TraceFinder {
  found = 0;
  readonly #onTrace: (lines: string[]) => void;
  #partial = "";
  #lead: string[] = [];
  #trace: string[] | undefined;

  constructor(onTrace: (lines: string[]) => void) {
    this.#onTrace = onTrace;
  }

  push(text: string): void {
    const lines = (this.#partial + text).split("\n");
    this.#partial = lines.pop()!.slice(0, MAX_LINE_LENGTH);
    for (const line of lines) this.#take(line);
  }

  /** Hands on a trace that has not reached its last line. */
  flush(): void {
    if (this.#partial) this.push("\n");
    this.#endTrace();
  }

  #take(line: string): void {
    if (this.#trace) {
      if (this.#trace.push(line) >= MAX_TRACE_LINES || TRACE_END.test(line)) this.#endTrace();
    } else if (OOPS.test(line) || PANIC.test(line)) {
      const lead = this.#lead.splice(0);
      const cause = lead.findIndex((earlier) => OOPS_CAUSE.test(earlier));
      this.#trace = [...(PANIC.test(line) ? lead : cause < 0 ? [] : lead.slice(cause)), line];
    } else if (TRACE_END.test(line)) {
      this.#lead = [];
    } else if (this.#lead.push(line) > LEAD_LINES) {
      this.#lead.shift();
    }
  }

  #endTrace(): void {
    if (this.#trace && ++this.found <= MAX_TRACES) this.#onTrace(this.#trace);
    this.#trace = undefined;
  }
}

/** A command's exit can overtake what the kernel printed before it, since the two take different ways out of the guest. */
async function consoleCaughtUp(vm: Machine): Promise<void> {
  for (let waits = 0; waits < MAX_CONSOLE_WAITS; waits++) if (!(await vm.inspect("com1/unreadOutput").catch(() => 0))) return;
}

/** For a kernel whose console is not the serial port. */
async function showLoggedOops(vm: Machine, show: Show): Promise<void> {
  const log = await vm.exec(`dmesg | tail -n ${MAX_TRACE_LINES}`, { signal: AbortSignal.timeout(DMESG_MS) }).catch(() => undefined);
  let last: string[] | undefined;
  const finder = new TraceFinder((lines) => (last = lines));
  finder.push(log?.stdout ?? "");
  finder.flush();
  if (last) show(quote("the guest's kernel has logged this fault", last));
}

function showEnd(vm: Machine, log: string | undefined, show: Show): void {
  const text = (log ?? vm.console.text).trimEnd();
  if (log) show(quote("the end of the guest's log", text.split("\n")));
  else if (text) show(quote("the end of the guest's console", text.split("\n").slice(-END_LINES)));
}

/**
 * Runs `work`, which gives a command's exit code, and shows each oops or panic meanwhile. If the guest crashes without one, or the time
 * runs out, it shows the end of the console.
 */
export async function showingKernelTraces(vm: Machine, show: Show, work: () => Promise<number>): Promise<number> {
  const finder = new TraceFinder((lines) => show(quote("the guest's kernel has reported a fault", lines)));
  const decoder = new TextDecoder();
  const stopListening = vm.console.onData((bytes) => finder.push(decoder.decode(bytes, { stream: true })));
  const earlierPanic = vm.lastPanic;
  try {
    const code = await work();
    await consoleCaughtUp(vm);
    finder.flush();
    if (finder.found === 0 && OOPS_CODES.includes(code) && !KERNEL_LINE.test(vm.console.text)) await showLoggedOops(vm, show);
    return code;
  } catch (cause) {
    const panic = vm.lastPanic === earlierPanic ? undefined : vm.lastPanic;
    const ended = cause instanceof HaltError ? cause.halt : undefined;
    // The panic is why the command failed, even if a crash kernel has then rebooted or powered off in good order.
    const halt = panic && (!ended || ended.reason === "power-off") ? ({ reason: "crash", ...panic } as const) : ended;
    finder.flush();
    if (finder.found === 0 && (halt?.reason === "crash" || halt?.reason === "timeout")) showEnd(vm, halt.log ?? panic?.log, show);
    throw halt && halt !== ended ? new HaltError(halt) : cause;
  } finally {
    stopListening();
  }
}
