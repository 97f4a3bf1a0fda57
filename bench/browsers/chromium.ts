// A headless Chromium that behaves as a user's does, driven over the DevTools protocol with no domain enabled.
// Under Playwright a tab is never hidden, and its process keeps a copy of every reply that the page has fetched.
import { spawn } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { Readable, Writable } from "node:stream";
import { chromium } from "@playwright/test";
import { findChromium } from "../../src/kits/chromium.ts";
import { type Browser, poll, type Tab } from "./browser.ts";

const FLAGS = [
  "--headless",
  "--window-size=1280,720",
  "--no-first-run",
  "--disable-background-networking",
  "--disable-component-update",
  "--disable-sync",
  "--disable-quic",
  "--remote-debugging-pipe",
];

interface Message {
  id?: number;
  method?: string;
  result?: unknown;
  error?: { message: string };
}

interface Evaluation {
  result: { value?: unknown; description?: string };
  exceptionDetails?: unknown;
}

/** The browser gets a temporary profile, to act as an ordinary window does. A private window would keep OPFS in another process. */
export class Chromium implements Browser {
  readonly #profile = mkdtempSync(join(tmpdir(), "tabvisor-chromium-"));
  readonly #child = spawn(
    findChromium(chromium.executablePath()) ?? chromium.executablePath(),
    [...FLAGS, ...(process.getuid?.() === 0 ? ["--no-sandbox"] : []), `--user-data-dir=${this.#profile}`, "about:blank"],
    { stdio: ["ignore", "ignore", "ignore", "pipe", "pipe"] },
  );
  readonly #requests = this.#child.stdio[3] as Writable;
  readonly #exited: Promise<void>;
  readonly #waiting = new Map<number, (message: Message) => void>();
  #lastId = 0;
  #failure: string | undefined;

  constructor() {
    let partial = "";
    (this.#child.stdio[4] as Readable).setEncoding("utf8").on("data", (text: string) => {
      const messages = (partial + text).split("\0");
      partial = messages.pop()!;
      for (const message of messages) this.#receive(JSON.parse(message) as Message);
    });
    // Errors on the pipes are ignored, because the process's exit says more about what went wrong.
    for (const pipe of this.#child.stdio) pipe?.on("error", () => undefined);
    this.#exited = new Promise<string>((resolve) => {
      this.#child.on("error", (error) => resolve(`cannot run Chromium: ${error.message}`));
      this.#child.on("exit", (code, signal) => resolve(`Chromium has exited with ${signal ?? code}`));
    }).then((cause) => this.#fail(cause));
  }

  get pid(): number {
    return this.#child.pid ?? 0;
  }

  send<Result>(method: string, params: object = {}, sessionId?: string): Promise<Result> {
    return new Promise((resolve, reject) => {
      if (this.#failure) return reject(new Error(this.#failure));
      this.#waiting.set(++this.#lastId, ({ result, error }) => (error ? reject(new Error(error.message)) : resolve(result as Result)));
      this.#requests.write(`${JSON.stringify({ id: this.#lastId, method, params, sessionId })}\0`);
    });
  }

  async openTab(url = "about:blank"): Promise<Tab> {
    const { targetId } = await this.send<{ targetId: string }>("Target.createTarget", { url });
    const { sessionId } = await this.send<{ sessionId: string }>("Target.attachToTarget", { targetId, flatten: true });
    const evaluate = async <Result>(expression: string): Promise<Result> => {
      const { result, exceptionDetails } = await this.send<Evaluation>(
        "Runtime.evaluate",
        { expression, awaitPromise: true, returnByValue: true },
        sessionId,
      );
      if (exceptionDetails) throw new Error(result.description);
      return result.value as Result;
    };
    return {
      go: (address) => this.send("Page.navigate", { url: address }, sessionId),
      show: () => this.send("Target.activateTarget", { targetId }),
      evaluate,
      until: (expression) => poll(evaluate, expression, () => this.#failure),
    };
  }

  async close(): Promise<void> {
    await this.send("Browser.close").catch(() => this.#child.kill());
    await this.#exited;
    rmSync(this.#profile, { recursive: true, force: true, maxRetries: 5 });
  }

  #receive(message: Message): void {
    if (message.method === "Inspector.targetCrashed") return this.#fail("the tab has crashed");
    if (message.id === undefined) return;
    this.#waiting.get(message.id)?.(message);
    this.#waiting.delete(message.id);
  }

  #fail(cause: string): void {
    this.#failure ??= cause;
    for (const id of this.#waiting.keys()) this.#receive({ id, error: { message: cause } });
  }
}
