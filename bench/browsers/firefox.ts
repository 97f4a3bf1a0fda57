// Debian's Firefox, driven over WebDriver BiDi with no event subscribed to.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { WebSocket } from "ws";
import { type Browser, poll, type Tab } from "./browser.ts";

/** Without DNS it reaches only this computer. */
const PREFERENCES = 'user_pref("network.dns.disabled", true);\n';

interface Message {
  id?: number;
  result?: unknown;
  message?: string;
}

interface Evaluation {
  result?: { value?: string };
  exceptionDetails?: { text: string };
}

function createProfile(): string {
  const folder = mkdtempSync(join(tmpdir(), "tabvisor-firefox-"));
  writeFileSync(join(folder, "user.js"), PREFERENCES);
  return folder;
}

export class Firefox implements Browser {
  readonly #profile = createProfile();
  readonly #child = spawn("firefox-esr", ["--headless", "--no-remote", "--profile", this.#profile, "--remote-debugging-port=0"], {
    stdio: ["ignore", "ignore", "pipe"],
  });
  readonly #exited = once(this.#child, "exit").then(
    () => (this.#failure = "Firefox has exited"),
    (error: Error) => (this.#failure = `cannot run Firefox: ${error.message}`),
  );
  readonly #socket = this.#connect();
  readonly #waiting = new Map<number | undefined, (message: Message) => void>();
  #lastId = 0;
  #failure: string | undefined;

  get pid(): number {
    return this.#child.pid ?? 0;
  }

  async openTab(): Promise<Tab> {
    await this.#send("session.new", { capabilities: {} });
    const { context } = await this.#send<{ context: string }>("browsingContext.create", { type: "tab" });
    const evaluate = async <Result>(script: string): Promise<Result> => {
      const expression = `Promise.resolve((0, eval)(${JSON.stringify(script)})).then(JSON.stringify)`;
      const { result, exceptionDetails } = await this.#send<Evaluation>("script.evaluate", {
        expression,
        target: { context },
        awaitPromise: true,
      });
      if (exceptionDetails) throw new Error(exceptionDetails.text);
      return JSON.parse(result?.value ?? "null") as Result;
    };
    return {
      go: (url) => this.#send("browsingContext.navigate", { context, url }),
      show: () => this.#send("browsingContext.activate", { context }),
      evaluate,
      until: (expression) => poll(evaluate, expression, () => this.#failure),
    };
  }

  async close(): Promise<void> {
    await this.#send("browser.close", {}).catch(() => this.#child.kill());
    await this.#exited;
    rmSync(this.#profile, { recursive: true, force: true, maxRetries: 5 });
  }

  #connect(): Promise<WebSocket> {
    return new Promise((resolve) =>
      createInterface(this.#child.stderr).on("line", (line) => {
        const [, url] = /^WebDriver BiDi listening on (\S+)/.exec(line) ?? [];
        if (!url) return;
        const socket = new WebSocket(`${url}/session`).on("open", () => resolve(socket));
        socket.on("message", (data) => {
          const message = JSON.parse(String(data)) as Message;
          this.#waiting.get(message.id)?.(message);
          this.#waiting.delete(message.id);
        });
      }),
    );
  }

  async #send<Result>(method: string, params: object): Promise<Result> {
    const id = ++this.#lastId;
    const reply = new Promise<Message>((resolve) => this.#waiting.set(id, resolve));
    void this.#socket.then((socket) => socket.send(JSON.stringify({ id, method, params })));
    const { result, message } = await Promise.race([reply, this.#exited.then((cause): Message => ({ message: cause }))]);
    if (message !== undefined) throw new Error(message);
    return result as Result;
  }
}
