import { setTimeout as sleep } from "node:timers/promises";

const POLL_MS = 20;
const PATIENCE_MS = 300_000;

export interface Tab {
  go(url: string): Promise<unknown>;
  show(): Promise<unknown>;
  /** Waits for a promise. The result must be JSON. */
  evaluate<Result>(expression: string): Promise<Result>;
  /** Resolves when the expression is true, even if the page loads again meanwhile. */
  until(expression: string): Promise<void>;
}

/** A headless browser with a temporary profile. */
export interface Browser {
  /** The program may be a script that starts the browser, so this is the browser's process or its ancestor. */
  readonly pid: number;
  /** Opens a tab, and brings it to the front. */
  openTab(): Promise<Tab>;
  close(): Promise<void>;
}

/** For `Tab.until`. `failure` says why the browser is gone, if it is. */
export async function poll(evaluate: Tab["evaluate"], expression: string, failure: () => string | undefined): Promise<void> {
  const deadline = performance.now() + PATIENCE_MS;
  while (!(await evaluate(`Boolean(${expression})`).catch(() => false))) {
    if (failure() || performance.now() > deadline) throw new Error(failure() ?? `the page never had ${expression}`);
    await sleep(POLL_MS);
  }
}
