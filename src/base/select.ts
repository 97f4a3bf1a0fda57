// Doorbells are bits in shared memory by which any thread can wake one that must not block, such as the VMM. Each bit is a source, and a
// summary word says which groups of bits are worth reading.
import type { InspectNode } from "./inspect.ts";
import { SELECT_GROUP_SHIFT, SELECT_READY, SELECT_SOURCES, SELECT_SUMMARY } from "../abi/select.ts";
import { LONGEST_TIMER_MS } from "./timers.ts";

const READY_INDEX = (SELECT_READY - SELECT_SUMMARY) / 4;
const WORDS_PER_GROUP = (1 << SELECT_GROUP_SHIFT) / 32;

function checkSource(source: number): void {
  if (source >>> 0 !== source || source >= SELECT_SOURCES) throw new RangeError(`no source ${source}`);
}

function selectWords(shared: SharedArrayBuffer, summary: number): Int32Array {
  return new Int32Array(shared, summary, READY_INDEX + SELECT_SOURCES / 32);
}

function lowestBit(bits: number): number {
  return 31 - Math.clz32(bits & -bits);
}

/** Marks sources as ready, from any thread. */
export class Doorbell {
  readonly #words: Int32Array;

  /** `summary` is the address of the set of doorbells. The default is the VMM's set. */
  constructor(shared: SharedArrayBuffer, summary = SELECT_SUMMARY) {
    this.#words = selectWords(shared, summary);
  }

  ring(source: number): void {
    checkSource(source);
    Atomics.or(this.#words, READY_INDEX + (source >> 5), 1 << (source & 31));
    // Only the thread that makes the summary non-zero has to wake the waiter. Later rings are seen in the same wake-up.
    if (Atomics.or(this.#words, 0, 1 << (source >> SELECT_GROUP_SHIFT)) === 0) Atomics.notify(this.#words, 0);
  }
}

/**
 * The wait loop of a thread that never blocks. It runs the callbacks of the sources that were rung,
 * lowest first. Rings coalesce, so a callback must drain its source. One set of doorbells has one running `Select`.
 */
export class Select extends Doorbell {
  /** A thread that may block sets this. After work, it waits briefly for the summary word to be set, and returns whether it was. */
  linger: { wait(words: Int32Array): boolean } | undefined;
  readonly #words: Int32Array;
  readonly #yieldWord = new Int32Array(new SharedArrayBuffer(4));
  readonly #callbacks = new Map<number, () => void>();
  readonly #onError: (error: unknown) => void;
  /** Set while running. In Node a pending `waitAsync` does not keep the thread alive, and a timer does. */
  #keepAlive: ReturnType<typeof setInterval> | undefined;
  #waiting = false;
  #lingering = false;
  #awakeUntil = 0;
  #wakeUps = 0;
  #dispatched = 0;
  #unclaimed = 0;

  /** `onError` receives what a callback throws. The other sources are served all the same. */
  constructor(shared: SharedArrayBuffer, onError: (error: unknown) => void, summary = SELECT_SUMMARY) {
    super(shared, summary);
    this.#words = selectWords(shared, summary);
    this.#onError = onError;
  }

  register(source: number, callback: () => void): void {
    checkSource(source);
    if (this.#callbacks.has(source)) throw new Error(`source ${source} is already registered`);
    this.#callbacks.set(source, callback);
  }

  unregister(source: number): void {
    this.#callbacks.delete(source);
  }

  start(): void {
    if (this.#keepAlive !== undefined) return;
    this.#keepAlive = setInterval(() => undefined, LONGEST_TIMER_MS);
    if (!this.#waiting) this.#wait();
  }

  /** Lets the thread exit. Sources that are rung from now on are served after the next `start`. */
  stop(): void {
    clearInterval(this.#keepAlive);
    this.#keepAlive = undefined;
    Atomics.notify(this.#words, 0);
  }

  /** For a callback that expects more work soon: the event loop keeps turning for this long, since waking a thread takes time. */
  stayAwake(ms: number): void {
    this.#awakeUntil = performance.now() + ms;
  }

  /** Serves the sources that are ready now. */
  poll(): void {
    for (let groups = Atomics.exchange(this.#words, 0, 0); groups !== 0; groups &= groups - 1) {
      const firstWord = lowestBit(groups) * WORDS_PER_GROUP;
      for (let word = firstWord; word < firstWord + WORDS_PER_GROUP; word++) {
        for (let bits = Atomics.exchange(this.#words, READY_INDEX + word, 0); bits !== 0; bits &= bits - 1) {
          this.#dispatch(word * 32 + lowestBit(bits));
        }
      }
    }
  }

  inspect(): InspectNode {
    return {
      running: this.#keepAlive !== undefined,
      sources: this.#callbacks.size,
      wakeUps: this.#wakeUps,
      dispatched: this.#dispatched,
      unclaimed: this.#unclaimed,
    };
  }

  #dispatch(source: number): void {
    const callback = this.#callbacks.get(source);
    if (!callback) {
      this.#unclaimed++;
      return;
    }
    this.#dispatched++;
    try {
      callback();
    } catch (error) {
      this.#onError(error);
    }
  }

  #wait(): void {
    this.#waiting = true;
    let wait = this.#lingering || performance.now() < this.#awakeUntil ? undefined : Atomics.waitAsync(this.#words, 0, 0);
    if (!wait?.async) {
      // More is ready or expected, but serving it at once would let a busy guest starve messages and
      // timers. Waking ourselves goes through the event loop without a timer's minimum delay.
      wait = Atomics.waitAsync(this.#yieldWord, 0, 0);
      Atomics.notify(this.#yieldWord, 0);
    }
    if (wait.async) void wait.value.then(this.#wake);
  }

  readonly #wake = (): void => {
    if (this.#keepAlive !== undefined) {
      if (this.linger) this.#lingering = !this.#lingering || this.linger.wait(this.#words);
      this.#wakeUps++;
      this.poll();
    }
    // A callback may have stopped the loop.
    if (this.#keepAlive === undefined) this.#waiting = false;
    else this.#wait();
  };
}
