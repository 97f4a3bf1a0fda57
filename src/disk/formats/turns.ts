const settled = (promise: Promise<unknown>): Promise<unknown> => promise.catch(() => undefined);

/** Orders the operations on an image whose tables can change. Each waits for the earlier ones that it must not overlap. */
export class Turns {
  readonly #uses = new Set<Promise<unknown>>();
  #lastChange: Promise<unknown> = Promise.resolve();
  #lastChangeOrFlush = this.#lastChange;

  /** For an action that relies on the tables. It may overlap others of its kind, and a flush. */
  use<Result>(action: () => Promise<Result>): Promise<Result> {
    const done = this.#lastChange.then(action);
    const use: Promise<unknown> = settled(done).then(() => this.#uses.delete(use));
    this.#uses.add(use);
    return done;
  }

  /** For an action that stores the tables, and leaves every part of the disk where it is. */
  flush(action: () => Promise<void>): Promise<void> {
    const done = this.#lastChangeOrFlush.then(action);
    this.#lastChangeOrFlush = settled(done);
    return done;
  }

  /** For an action that changes the tables. It overlaps nothing. */
  change(action: () => Promise<void>): Promise<void> {
    const done = Promise.all([this.#lastChangeOrFlush, ...this.#uses]).then(action);
    this.#uses.clear();
    this.#lastChange = this.#lastChangeOrFlush = settled(done);
    return done;
  }
}
