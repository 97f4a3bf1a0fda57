import { signal } from "@preact/signals";
import { session } from "../session.ts";
import { causeOf } from "./problems.ts";
import type { Watcher } from "./transfer.ts";

interface Transfer {
  verb: string;
  name: string;
  done: number;
  total: number;
  cancel(): void;
}

/** Runs the copies to and from shares, one at a time. They continue when the panel is closed. */
class Transfers {
  readonly current = signal<Transfer>();
  /** How many transfers have ended. A listing reads its folder again when this changes. */
  readonly finished = signal(0);
  #last: Promise<void> = Promise.resolve();

  run(verb: string, work: (watcher: Watcher) => Promise<void>): void {
    this.#last = this.#last.then(async () => {
      const cancelling = new AbortController();
      const progress = (name: string, done: number, total: number): void => {
        this.current.value = { verb, name, done, total, cancel: () => cancelling.abort() };
      };
      progress("", 0, 0);
      await work({ signal: cancelling.signal, progress }).catch((error: unknown) => {
        const name = this.current.value?.name;
        if (!cancelling.signal.aborted) session.notify(`${verb} ${name ? `"${name}" ` : ""}failed: ${causeOf(error)}`, "error");
      });
      this.current.value = undefined;
      this.finished.value++;
    });
  }
}

export const transfers = new Transfers();
