import { session } from "../session.ts";
import { Store } from "../store.ts";
import type { Watcher } from "./transfer.ts";

export interface TransferState {
  current?: { verb: string; name: string; done: number; total: number; cancel(): void };
  /** How many have ended, so that a listing knows to look again. */
  finished: number;
}

/** The copies to and from shares. They take turns, and go on when the panel is closed. */
class Transfers extends Store<TransferState> {
  #last: Promise<void> = Promise.resolve();

  run(verb: string, work: (watcher: Watcher) => Promise<void>): void {
    this.#last = this.#last.then(async () => {
      const cancelling = new AbortController();
      const progress = (name: string, done: number, total: number): void =>
        this.set({ current: { verb, name, done, total, cancel: () => cancelling.abort() } });
      progress("", 0, 0);
      await session.attempt(() =>
        work({ signal: cancelling.signal, progress }).catch((error: unknown) => cancelling.signal.aborted || Promise.reject(error)),
      );
      this.set({ current: undefined, finished: this.state.finished + 1 });
    });
  }
}

export const transfers = new Transfers({ finished: 0 });
