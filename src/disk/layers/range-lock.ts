import type { Extent } from "../disk.ts";

interface Holder extends Extent {
  readonly released: Promise<unknown>;
}

/** Runs actions on overlapping ranges one after another, in the order of the calls. */
export class RangeLock {
  readonly #holders = new Set<Holder>();

  run(offset: number, length: number, action: () => Promise<void>): Promise<void> {
    const earlier = [...this.#holders]
      .filter((other) => other.offset < offset + length && offset < other.offset + other.length)
      .map((other) => other.released);
    const done = Promise.all(earlier).then(action);
    const release = (): boolean => this.#holders.delete(holder);
    const holder: Holder = { offset, length, released: done.then(release, release) };
    this.#holders.add(holder);
    return done;
  }
}
