import { callUser, printFailure } from "../../base/callbacks.ts";

/** How much of the latest output is kept, in UTF-16 code units. */
const SCROLLBACK = 1 << 20;
const MAX_SIDE = 0xffff;

/** Receives the guest's output. If it returns a promise, further output is held back until that settles. */
export type ConsoleListener = (bytes: Uint8Array) => unknown;

export interface WaitOptions {
  /** Rejects the call, as `AbortSignal.timeout(ms)` does after a while. */
  signal?: AbortSignal;
}

/** The guest's serial console, COM1. */
export interface MachineConsole {
  /** The latest output, up to about a million characters, as sent: lines end in "\r\n". */
  readonly text: string;
  /** Types into the guest. Resolves once the serial port has taken it all, or the machine has ended. */
  write(data: string | Uint8Array): Promise<void>;
  /** Presses Ctrl+C. Unlike a written "\x03", it does not wait behind a large paste: the input that the guest has not read is dropped. */
  interrupt(): Promise<void>;
  /**
   * Waits for output that matches. The search begins where the last match ended, so output that came
   * before the call counts, and counts once. Rejects if the machine ends first.
   */
  waitFor(pattern: RegExp | string, options?: WaitOptions): Promise<RegExpExecArray>;
  /** Listens to the bytes that the guest sends from now on. Returns a function that stops listening. */
  onData(listener: ConsoleListener): () => void;
  /** Tells a built guest the terminal's size. A serial line has no way to tell any other guest. */
  resize(columns: number, rows: number): void;
}

export interface ConsoleLine {
  write(bytes: Uint8Array): Promise<void>;
  interrupt(): Promise<void>;
  resize(columns: number, rows: number): void;
}

interface Waiter {
  readonly pattern: RegExp;
  /** Where this wait's search begins, counted from the first character ever received. */
  readonly from: number;
  resolve(match: RegExpExecArray): void;
  reject(reason: unknown): void;
}

/** A private copy with the g flag, so that `lastIndex` says where to begin and `^` keeps its meaning. */
function searchable(pattern: RegExp | string): RegExp {
  if (typeof pattern === "string") return new RegExp(pattern.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&"), "g");
  return new RegExp(pattern, `${pattern.flags.replace(/[gy]/g, "")}g`);
}

export class SerialConsole implements MachineConsole {
  readonly #line: ConsoleLine;
  readonly #decoder = new TextDecoder();
  readonly #listeners = new Set<ConsoleListener>();
  readonly #waiters = new Set<Waiter>();
  #text = "";
  /** How many characters have left the scrollback. */
  #dropped = 0;
  #matchedUpTo = 0;
  #ended: Error | undefined;

  constructor(line: ConsoleLine) {
    this.#line = line;
  }

  get text(): string {
    return this.#text.slice(-SCROLLBACK);
  }

  write(data: string | Uint8Array): Promise<void> {
    if (typeof data === "string") return this.#line.write(new TextEncoder().encode(data));
    if (!(data instanceof Uint8Array)) throw new TypeError("the console takes a string or a Uint8Array");
    // Copy the bytes, because posting a view would send its whole buffer to the worker.
    return this.#line.write(new Uint8Array(data));
  }

  interrupt(): Promise<void> {
    return this.#line.interrupt();
  }

  async waitFor(pattern: RegExp | string, { signal }: WaitOptions = {}): Promise<RegExpExecArray> {
    signal?.throwIfAborted();
    let waiter!: Waiter;
    const matched = new Promise<RegExpExecArray>((resolve, reject) => {
      waiter = { pattern: searchable(pattern), from: this.#matchedUpTo, resolve, reject };
    });
    const abort = (): void => waiter.reject(signal?.reason);
    signal?.addEventListener("abort", abort);
    this.#waiters.add(waiter);
    this.#settle(waiter);
    try {
      return await matched;
    } finally {
      this.#waiters.delete(waiter);
      signal?.removeEventListener("abort", abort);
    }
  }

  onData(listener: ConsoleListener): () => void {
    this.#listeners.add(listener);
    return () => void this.#listeners.delete(listener);
  }

  resize(columns: number, rows: number): void {
    if (![columns, rows].every((side) => Number.isInteger(side) && side > 0 && side <= MAX_SIDE)) {
      throw new Error(`a console cannot have ${columns} columns and ${rows} rows`);
    }
    this.#line.resize(columns, rows);
  }

  /** Takes the guest's output. Resolves when every listener is ready for more. */
  async receive(bytes: Uint8Array): Promise<void> {
    this.#text += this.#decoder.decode(bytes, { stream: true });
    for (const waiter of this.#waiters) this.#settle(waiter);
    if (this.#text.length > 2 * SCROLLBACK) {
      this.#dropped += this.#text.length - SCROLLBACK;
      this.#text = this.text;
    }
    await Promise.all([...this.#listeners].map((listener) => callUser(() => listener(bytes), printFailure("onData"))));
  }

  /** Takes over a saved machine's output. It is in `text`, but no wait matches it. */
  restore(text: string): void {
    this.#text = text;
    this.#matchedUpTo = text.length;
  }

  /** With a reason, no more output is coming, and waits that are not yet met reject with it. */
  setEnded(reason: Error | undefined): void {
    this.#ended = reason;
    for (const waiter of this.#waiters) this.#settle(waiter);
  }

  #settle(waiter: Waiter): void {
    waiter.pattern.lastIndex = Math.max(0, waiter.from - this.#dropped);
    const match = waiter.pattern.exec(this.#text);
    if (match) {
      this.#matchedUpTo = Math.max(this.#matchedUpTo, this.#dropped + match.index + match[0].length);
      this.#waiters.delete(waiter);
      waiter.resolve(match);
    } else if (this.#ended) {
      waiter.reject(this.#ended);
    }
  }
}
