// The port on which gdb reaches a machine. One gdb can be attached at a time.

import { workerHost } from "#worker-host";
import { ConfigError } from "../../base/errors.ts";
import type { Halt } from "../../base/halt.ts";
import type { Connection, Listener } from "../../host/host.ts";
import type { Debugger } from "../debugger.ts";
import { readPackets } from "./packets.ts";
import { Session } from "./session.ts";

export class GdbServer {
  readonly #core: Debugger;
  readonly #warn: (message: string) => void;
  #listener!: Listener;
  #start!: () => void;
  readonly #started = new Promise<void>((resolve) => (this.#start = resolve));
  readonly #awaitingDetach: (() => void)[] = [];
  /** Why the guest had ended when gdb last left, if it had. */
  #seenHalt: Halt | undefined;

  /** Takes the port at once, so that a machine that cannot have it is refused before it touches a file. */
  static async open(core: Debugger, port: number, warn: (message: string) => void): Promise<GdbServer> {
    if (!workerHost.listen) throw new ConfigError("the option gdb needs Node, because a browser cannot open a port");
    const server = new GdbServer(core, warn);
    server.#listener = await workerHost.listen(port, (connection) => void server.#serve(connection));
    return server;
  }

  private constructor(core: Debugger, warn: (message: string) => void) {
    this.#core = core;
    this.#warn = warn;
  }

  get port(): number {
    return this.#listener.port;
  }

  /** The machine has been built. A gdb that has connected earlier gets its first answer now. */
  start(): void {
    this.#start();
  }

  /** For a guest that has crashed: resolves once a gdb has been attached since the crash, and has left. */
  async untilSeen(): Promise<void> {
    const { halt } = this.#core.machine;
    if (halt !== this.#seenHalt) await new Promise<void>((resolve) => this.#awaitingDetach.push(resolve));
  }

  close(): void {
    this.#core.listener?.ended({ reason: "stop", message: "the machine has been stopped" });
    this.#listener.close();
  }

  inspect() {
    return { port: this.port, attached: this.#core.listener !== undefined };
  }

  /** A connection counts as gdb only from its first packet on, so a program that checks whether the port is open disturbs nothing. */
  async #serve(connection: Connection): Promise<void> {
    const core = this.#core;
    let session: Session | undefined;
    const close = (): void => {
      connection.close();
      if (!session || core.listener !== session) return;
      core.listener = undefined;
      this.#seenHalt = core.machine.halt;
      void core.setTraps([]);
      for (const resolve of this.#awaitingDetach.splice(0)) resolve();
    };
    try {
      await this.#started;
      for await (const packet of readPackets(connection.input)) {
        session ??= core.listener ? undefined : (core.listener = new Session(core, { write: connection.write, close, warn: this.#warn }));
        if (!session || core.listener !== session) break;
        await session.receive(packet);
      }
    } catch {
      // The connection has broken, or is not gdb's. Neither is a fault of the machine's.
    } finally {
      close();
    }
  }
}
