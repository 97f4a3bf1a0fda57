// The connections that wait for a user's listener, on the owner's thread.

import "../../base/dispose.ts";
import type { HaltError } from "../../base/halt.ts";
import type { GuestConnection } from "../socket.ts";
import type { Ports } from "./protocol.ts";

export interface VsockConnection extends GuestConnection, Ports {}

/** A port of the host that the guest can connect to. `for await` gives each connection, until the listener closes or the guest ends. */
export interface VsockListener extends AsyncIterable<VsockConnection> {
  readonly port: number;
  /** Resolves to the next connection. It rejects if the listener is closed or the guest ends first. */
  accept(): Promise<VsockConnection>;
  /** Frees the port, and closes the connections that have not been accepted. */
  close(): Promise<void>;
  [Symbol.asyncDispose](): Promise<void>;
}

export class Backlog {
  readonly listener: VsockListener;
  readonly #connections: VsockConnection[] = [];
  readonly #acceptors: { resolve(connection: VsockConnection): void; reject(reason: Error): void }[] = [];
  #ended: HaltError | undefined;
  #closed: Error | undefined;

  constructor(port: number, freePort: () => Promise<void>) {
    const accept = (): Promise<VsockConnection> => this.#accept();
    const close = async (): Promise<void> => {
      if (this.#closed) return;
      this.#closed = new Error("the listener has been closed");
      for (const connection of this.#connections.splice(0)) connection.close();
      this.#refuse(this.#closed);
      await freePort();
    };
    async function* each(): AsyncGenerator<VsockConnection> {
      const next = (): Promise<VsockConnection | undefined> => accept().catch(() => undefined);
      for (let connection = await next(); connection; connection = await next()) yield connection;
    }
    this.listener = { port, accept, close, [Symbol.asyncIterator]: each, [Symbol.asyncDispose]: close };
  }

  add(connection: VsockConnection): void {
    const acceptor = this.#acceptors.shift();
    if (acceptor) acceptor.resolve(connection);
    else this.#connections.push(connection);
  }

  setEnded(ended: HaltError | undefined): void {
    this.#ended = ended;
    if (ended) this.#refuse(ended);
  }

  async #accept(): Promise<VsockConnection> {
    const connection = this.#connections.shift();
    if (connection) return connection;
    const reason = this.#closed ?? this.#ended;
    if (reason) throw reason;
    return new Promise((resolve, reject) => this.#acceptors.push({ resolve, reject }));
  }

  #refuse(reason: Error): void {
    for (const { reject } of this.#acceptors.splice(0)) reject(reason);
  }
}
