// Types into a guest's console and waits for its output, as a speaker would.
import type { Machine } from "../../src/index.ts";

const KEYSTROKE_MS = 14;
/** How many characters of the latest output are kept. */
const REMEMBERED = 65_536;
const INTERRUPT = "\x03";
const CLEAR_SCREEN = "\x0c";
/** Matches a prompt such as "tabvisor:~# ". The kernel may print more text after it. */
const PROMPT = /^\S+[#$] /m;
// oxlint-disable-next-line no-control-regex -- These are what it is to find.
const ESCAPES = /\x1b\[[\d;?]*[a-z]/gi;

/** Waits for `ms`, or rejects with the signal's reason when the signal is aborted. */
export function sleep(ms: number, signal: AbortSignal): Promise<void> {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    const abort = (): void => reject(signal.reason);
    signal.addEventListener("abort", abort);
    setTimeout(() => resolve(signal.removeEventListener("abort", abort)), ms);
  });
}

/** An echo may be broken up by the end of a line, or by a kernel's message. */
function containsInOrder(output: string, text: string): boolean {
  let at = 0;
  return [...text].every((character) => (at = output.indexOf(character, at) + 1) > 0);
}

/**
 * A typist keeps its own copy of the output. Using `console.waitFor` would consume matches that other parts of the page are waiting for.
 */
export class Typist {
  readonly vm: Machine;
  readonly #signal: AbortSignal;
  #output: string;
  #atPrompt: boolean;
  #wake = (): void => undefined;

  /** The typist listens to the console until the signal is aborted. After that, every call rejects. */
  constructor(vm: Machine, signal: AbortSignal) {
    this.vm = vm;
    this.#signal = signal;
    this.#output = vm.console.text.slice(-REMEMBERED);
    this.#atPrompt = PROMPT.test(this.#text);
    const decoder = new TextDecoder();
    const stops = [
      vm.onStateChange(() => this.#wake()),
      vm.console.onData((bytes) => {
        this.#output = (this.#output + decoder.decode(bytes, { stream: true })).slice(-REMEMBERED);
        this.#atPrompt ||= PROMPT.test(this.#text);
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

  prompt(): Promise<void> {
    return this.#until(() => this.#atPrompt);
  }

  /** Ends what the shell is running, and clears the screen. */
  async startOver(): Promise<void> {
    await this.#send(INTERRUPT);
    await this.prompt();
    await this.vm.console.write(CLEAR_SCREEN);
  }

  async type(keys: string): Promise<void> {
    this.forget();
    let due = performance.now();
    for (const key of keys) {
      void (key === "\n" || key === "\r" || key === INTERRUPT ? this.#send(key) : this.vm.console.write(key));
      // Keys are timed by the clock, so that typing catches up when timers fire late, as they do in a hidden tab.
      const early = (due += KEYSTROKE_MS) - performance.now();
      if (early > 0) await sleep(early, this.#signal);
    }
  }

  /** Enters a command at the next prompt. Its echo does not count as output. */
  async launch(command: string): Promise<void> {
    await this.prompt();
    await this.type(command);
    await this.#until(() => containsInOrder(this.#text, command));
    await this.#send("\n");
  }

  async run(command: string, expected = ""): Promise<void> {
    await this.launch(command);
    await this.prompt();
    if (!this.#text.includes(expected)) throw new Error(`the command did not print "${expected}"`);
  }

  get #text(): string {
    return this.#output.replace(ESCAPES, "");
  }

  /** Sends a key that makes the shell print a new prompt. */
  #send(key: string): Promise<void> {
    this.forget();
    this.#atPrompt = false;
    return this.vm.console.write(key);
  }

  async #until(holds: () => boolean): Promise<void> {
    for (this.#signal.throwIfAborted(); !holds(); this.#signal.throwIfAborted()) {
      if (this.vm.halt) throw new Error(this.vm.halt.message);
      await new Promise<void>((resolve) => (this.#wake = resolve));
    }
  }
}
