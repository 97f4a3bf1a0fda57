// The side of `tabvisor run --name` that `tabvisor ctl` talks to.
import { once } from "node:events";
import { chmodSync } from "node:fs";
import { createServer, type Server } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { ConfigError } from "../../base/errors.ts";
import type { MachineState } from "../../base/halt.ts";
import { PRIVATE_MODE } from "../../host/locked-file.ts";
import { systemReason } from "../../host/node-file.ts";
import type { Machine } from "../../machine/machine.ts";
import { ACTIONS, type Context } from "./actions.ts";
import { Link } from "./link.ts";
import { claimName, socketPath } from "./names.ts";
import { failureReply, type Reply, type Request } from "./protocol.ts";

/** When the machine has ended, its callers get this long to take their replies. */
const LAST_REPLIES_MS = 3000;

export interface Status {
  state: MachineState | "starting";
  pid: number;
  /** The time of the start, in ISO 8601. */
  started: string;
  folder: string;
}

export class ControlServer {
  readonly #server: Server = createServer((socket) => void this.#serve(new Link(socket)));
  readonly #links = new Set<Link>();
  readonly #releaseName: () => Promise<void>;
  readonly #origin = { pid: process.pid, started: new Date().toISOString(), folder: process.cwd() };
  readonly #starting: Promise<Machine>;
  readonly #ended: Promise<void>;
  #vm: Machine | undefined;
  #start!: (vm: Promise<Machine>) => void;
  #end!: (stopped: Promise<void>) => void;

  /** It listens before the machine exists, so that a name in use is refused early, and a request can wait for the start. */
  static async listen(name: string): Promise<ControlServer> {
    const path = socketPath(name);
    const control = new ControlServer(await claimName(name));
    try {
      await once(control.#server.listen(path), "listening");
      if (process.platform !== "win32") chmodSync(path, PRIVATE_MODE);
      // A connection that cannot be accepted is its caller's failure, and must not end the machine.
      control.#server.on("error", () => undefined);
      return control;
    } catch (error) {
      await control.close(Promise.resolve());
      throw new ConfigError(`cannot listen on ${path}: ${systemReason(error)}`, { cause: error });
    }
  }

  private constructor(releaseName: () => Promise<void>) {
    this.#releaseName = releaseName;
    this.#starting = new Promise((resolve) => (this.#start = resolve));
    this.#ended = new Promise((resolve) => (this.#end = resolve));
    this.#starting.then((vm) => (this.#vm = vm)).catch(() => undefined);
    this.#ended.catch(() => undefined);
  }

  attach(starting: Promise<Machine>): void {
    this.#start(starting);
  }

  /** Keeps the name until the machine has `stopped` and its files are free. A caller that waits for the end hears of a failure. */
  async close(stopped: Promise<void>): Promise<void> {
    await stopped.catch(() => undefined);
    this.#server.close();
    await this.#releaseName();
    this.#end(stopped);
    await Promise.race([Promise.all(Array.from(this.#links, ({ closed }) => closed)), sleep(LAST_REPLIES_MS, undefined, { ref: false })]);
    for (const link of this.#links) link.destroy();
  }

  async #serve(link: Link): Promise<void> {
    this.#links.add(link);
    link.send("reply", await this.#answer(link).catch(failureReply));
    link.end();
    await link.closed;
    this.#links.delete(link);
  }

  async #answer(link: Link): Promise<Reply> {
    const { action, input } = await link.next<Request>("request");
    if (action === "status") return { result: { state: this.#vm?.state ?? "starting", ...this.#origin } satisfies Status };
    if (!Object.hasOwn(ACTIONS, action)) throw new ConfigError(`the machine runs another version of tabvisor, which lacks ${action}`);
    const perform = ACTIONS[action as keyof typeof ACTIONS] as (context: Context, input: unknown) => Promise<unknown>;
    const vm = await Promise.race([this.#starting, link.closed]);
    return { result: vm && (await perform({ vm, link, ended: this.#ended }, input)) };
  }
}
