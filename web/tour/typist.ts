// Types into a guest's console and waits for its output, as a speaker would.
import type { Machine } from "../../src/index.ts";
import { findPrompt, hasEcho, plainText, type Prompt } from "./shell-text.ts";

const KEYSTROKE_MS = 14;
/** How many characters of the latest output are kept. */
const REMEMBERED = 65_536;
const INTERRUPT = "\x03";
const CLEAR_SCREEN = "\x0c";
/** Leaves vi and less, which Ctrl+C does not end. */
const QUIT_EDITOR = ":q!\r";
/** How long the shell has to come back after Ctrl+C, and then after the keys that leave an editor. */
const INTERRUPT_PATIENCE_MS = 1500;
const QUIT_PATIENCE_MS = 8000;
/** A terminal may have its echo switched off, so a command is entered after this long without it. */
const ECHO_PATIENCE_MS = 10_000;

/** Waits for `ms`, or rejects with the signal's reason when the signal is aborted. */
export function sleep(ms: number, signal: AbortSignal): Promise<void> {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    const abort = (): void => reject(signal.reason);
    signal.addEventListener("abort", abort);
    setTimeout(() => resolve(signal.removeEventListener("abort", abort)), ms);
  });
}

/**
 * A typist keeps its own copy of the output. Using `console.waitFor` would consume matches that other parts of the page are waiting for.
 */
export class Typist {
  readonly vm: Machine;
  readonly #signal: AbortSignal;
  #output: string;
  /** The prompt that the shell has printed since the last Enter. */
  #prompt: Prompt | undefined;
  #stem: string | undefined;
  #wake = (): void => undefined;

  /** The typist listens to the console until the signal is aborted. After that, every call rejects. */
  constructor(vm: Machine, signal: AbortSignal) {
    this.vm = vm;
    this.#signal = signal;
    this.#output = vm.console.text.slice(-REMEMBERED);
    this.#lookForPrompt();
    const decoder = new TextDecoder();
    const stops = [
      vm.onStateChange(() => this.#wake()),
      vm.console.onData((bytes) => {
        this.#output = (this.#output + decoder.decode(bytes, { stream: true })).slice(-REMEMBERED);
        this.#lookForPrompt();
        this.#wake();
      }),
      () => this.#wake(),
    ];
    signal.addEventListener("abort", () => stops.forEach((stop) => stop()));
  }

  /** From now on, only later output counts. */
  forget(): void {
    this.#output = "";
  }

  async waitFor(text: string): Promise<void> {
    await this.#until(() => this.#text.includes(text));
    this.#output = this.#text.slice(this.#text.indexOf(text) + text.length);
  }

  async prompt(): Promise<void> {
    await this.#until(() => this.#prompt !== undefined);
  }

  /** Ends what the shell is running, and clears the screen. Returns false if the shell has not come back. */
  async startOver(): Promise<boolean> {
    const endsWith = (keys: string, patience: number): Promise<boolean> => {
      this.#send(keys);
      return this.#until(() => this.#prompt !== undefined, patience);
    };
    if (!(await endsWith(INTERRUPT, INTERRUPT_PATIENCE_MS)) && !(await endsWith(QUIT_EDITOR, QUIT_PATIENCE_MS))) return false;
    void this.vm.console.write(CLEAR_SCREEN);
    return true;
  }

  async type(keys: string): Promise<void> {
    this.forget();
    let due = performance.now();
    for (const key of keys) {
      if (key === "\n" || key === "\r" || key === INTERRUPT) this.#send(key);
      else void this.vm.console.write(key);
      // Keys are timed by the clock, so that typing catches up when timers fire late, as they do in a hidden tab.
      const early = (due += KEYSTROKE_MS) - performance.now();
      if (early > 0) await sleep(early, this.#signal);
    }
  }

  /** Enters a command at the next prompt. Its echo does not count as output. */
  async launch(command: string): Promise<void> {
    await this.prompt();
    await this.type(command);
    await this.#until(() => hasEcho(this.#text, command), ECHO_PATIENCE_MS);
    this.#send("\n");
  }

  /** Runs a command to its end. Neither its echo nor the next prompt counts as its output. */
  async run(command: string, expected = ""): Promise<void> {
    await this.launch(command);
    await this.prompt();
    if (!this.#text.slice(0, this.#prompt!.index).includes(expected)) throw new Error(`the command did not print "${expected}"`);
  }

  get #text(): string {
    return plainText(this.#output);
  }

  #lookForPrompt(): void {
    this.#prompt ??= findPrompt(this.#text, this.#stem);
    if (this.#prompt) this.#stem = this.#prompt.stem;
  }

  /** Sends keys that make the shell print a new prompt. */
  #send(keys: string): void {
    this.forget();
    this.#prompt = undefined;
    void (keys === INTERRUPT ? this.vm.console.interrupt() : this.vm.console.write(keys));
  }

  /** Waits until the condition holds, and returns true. It returns false once `patience` milliseconds have passed. */
  async #until(holds: () => boolean, patience?: number): Promise<boolean> {
    const timeout = patience === undefined ? undefined : AbortSignal.timeout(patience);
    timeout?.addEventListener("abort", () => this.#wake());
    for (this.#signal.throwIfAborted(); !holds(); this.#signal.throwIfAborted()) {
      if (this.vm.halt) throw new Error(this.vm.halt.message);
      if (timeout?.aborted) return false;
      await new Promise<void>((resolve) => (this.#wake = resolve));
    }
    return true;
  }
}
