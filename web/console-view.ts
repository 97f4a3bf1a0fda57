// A terminal that is joined to a machine's console. The page and the element share it.
import { FitAddon } from "@xterm/addon-fit";
import { Unicode11Addon } from "@xterm/addon-unicode11";
import { type ITerminalOptions, type ITheme, Terminal } from "@xterm/xterm";
import type { MachineConsole } from "../src/index.ts";
import { scrollBySwipe } from "./console-swipe.ts";

/** The guest is held up once the terminal has this many bytes of output left to draw. */
const HIGH_WATER = 256 * 1024;
/** A hidden tab draws slowly, and must not slow the guest down. When more than this many bytes wait, the oldest are dropped. */
const MAX_BACKLOG = 4 * 1024 * 1024;

const CTRL_C = "\x03";

const ANSI_NAMES = ["black", "red", "green", "yellow", "blue", "magenta", "cyan", "white"];

/** `colors` are the eight ANSI colours and then their bright forms. */
function palette(background: string, foreground: string, colors: string): ITheme {
  const names = [...ANSI_NAMES, ...ANSI_NAMES.map((name) => `bright${name[0]!.toUpperCase()}${name.slice(1)}`)];
  const ansi = Object.fromEntries(colors.split(" ").map((color, index) => [names[index], color]));
  return { background, foreground, cursor: foreground, cursorAccent: background, selectionBackground: "#4d94ff55", ...ansi };
}

export const TERMINAL_THEMES = {
  dark: palette(
    "#0a0d12",
    "#dde3ec",
    "#2a313d #ff7b7b #5fd899 #f2c661 #6aaeff #c79bff #58d3e0 #c5cdd9 #7d8898 #ffa0a0 #8be8b8 #ffdd8f #9ac7ff #dbbcff #8be4ed #ffffff",
  ),
  light: palette(
    "#ffffff",
    "#1a2230",
    "#1a2230 #c22b2b #12733f #8a5d00 #1a5fd0 #7c3fc9 #0b6f7c #6b7585 #566070 #a31f1f #0d5c32 #704b00 #134aa6 #632fa5 #085863 #39424f",
  ),
} as const;

export class ConsoleView {
  readonly terminal: Terminal;
  /** Changes what is typed on its way to the guest, for an on-screen Ctrl key. */
  filterInput: (text: string) => string = (text) => text;
  readonly #fit = new FitAddon();
  readonly #observer = new ResizeObserver(() => this.#fit.fit());
  readonly #disposed = new AbortController();
  #console: MachineConsole | undefined;
  #detach: (() => void) | undefined;
  #replaying = false;
  #backlog: Uint8Array[] = [];
  #backlogSize = 0;
  #drawing = false;
  #releaseGuest: (() => void)[] = [];

  constructor(container: HTMLElement, options: ITerminalOptions) {
    // A guest can mark its text as a link to anywhere, so links do nothing.
    const linkHandler = { activate: (): void => undefined };
    const terminal = new Terminal({ scrollback: 10_000, allowProposedApi: true, linkHandler, ...options });
    this.terminal = terminal;
    terminal.loadAddon(this.#fit);
    terminal.loadAddon(new Unicode11Addon());
    terminal.unicode.activeVersion = "11";
    terminal.open(container);
    terminal.textarea?.setAttribute("aria-label", "Guest console. Shift+Tab leaves it.");
    terminal.attachCustomKeyEventHandler((event) => this.#isForGuest(event));
    terminal.onData((text) => this.#send(this.filterInput(text)));
    terminal.onBinary((text) => this.#send(Uint8Array.from(text, (character) => character.charCodeAt(0))));
    terminal.onResize(({ cols, rows }) => this.#console?.resize(cols, rows));
    document.addEventListener("visibilitychange", () => this.#release(), { signal: this.#disposed.signal });
    scrollBySwipe(terminal, this.#disposed.signal);
    this.#observer.observe(container);
    this.#fit.fit();
  }

  configure(options: ITerminalOptions): void {
    this.terminal.options = options;
    this.#fit.fit();
  }

  /** Shows a console, starting with what it has printed so far. Without a console, the earlier text stays on the screen. */
  attach(console: MachineConsole | undefined): void {
    this.#detach?.();
    this.#console = console;
    if (!console) return;
    this.#backlog = [];
    this.#backlogSize = 0;
    this.#release();
    // Earlier output may contain queries for the terminal. Answering them now would type the answers into the guest.
    this.#replaying = console.text !== "";
    this.terminal.write(`\x1bc${console.text}`, () => (this.#replaying = false));
    console.resize(this.terminal.cols, this.terminal.rows);
    this.#detach = console.onData((bytes) => this.#receive(bytes));
  }

  dispose(): void {
    this.attach(undefined);
    this.#disposed.abort();
    this.#release();
    this.#observer.disconnect();
    this.terminal.dispose();
  }

  #send(data: string | Uint8Array): void {
    if (!this.#replaying) void (data === CTRL_C ? this.#console?.interrupt() : this.#console?.write(data));
  }

  #receive(bytes: Uint8Array): Promise<void> | undefined {
    this.#backlog.push(bytes);
    this.#backlogSize += bytes.length;
    while (this.#backlogSize > MAX_BACKLOG) this.#backlogSize -= this.#backlog.shift()!.length;
    if (!this.#drawing) this.#draw();
    if (document.hidden || this.#backlogSize < HIGH_WATER) return undefined;
    return new Promise((resolve) => this.#releaseGuest.push(resolve));
  }

  #draw(): void {
    const chunks = this.#backlog.splice(0);
    this.#backlogSize = 0;
    this.#drawing = chunks.length > 0 && !this.#disposed.signal.aborted;
    this.#release();
    if (!this.#drawing) return;
    for (const chunk of chunks) this.terminal.write(chunk, chunk === chunks.at(-1) ? () => this.#draw() : undefined);
  }

  #release(): void {
    for (const resolve of this.#releaseGuest.splice(0)) resolve();
  }

  /** Every key goes to the guest, except those that copy, paste, or let a keyboard user leave the console. */
  #isForGuest(event: KeyboardEvent): boolean {
    if (event.key === "Tab" && event.shiftKey) return false;
    if (!event.ctrlKey || event.altKey) return true;
    const key = event.key.toLowerCase();
    if (key === "v") return false;
    if (key !== "c" || !(event.shiftKey || this.terminal.hasSelection())) return true;
    if (event.type === "keydown") {
      event.preventDefault();
      if (this.terminal.hasSelection()) void navigator.clipboard.writeText(this.terminal.getSelection()).catch(() => undefined);
      // The selection is cleared so that the next Ctrl+C interrupts the guest's command.
      this.terminal.clearSelection();
    }
    return false;
  }
}
