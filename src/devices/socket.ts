// A user's connection to the guest as a pair of web streams, on the owner's thread.

import { transfer } from "comlink";
import { Inbox } from "../base/inbox.ts";
import type { Owner } from "./module.ts";

/** The device that has the other half of each connection, which it knows by an ID. It gives false for one that has broken. */
export interface SocketHost {
  write(id: string, bytes: Uint8Array): Promise<boolean>;
  end(id: string): Promise<boolean>;
  hangUp(id: string): void;
}

/** A stream of bytes each way. The connection is freed when both directions have ended. */
export interface GuestConnection {
  /** The guest's data. Its writer stalls while this is not read. After `cancel`, its data is dropped. */
  readonly readable: ReadableStream<Uint8Array>;
  /** A write resolves when there is room for more. Closing the stream ends only this direction, and aborting it ends both. */
  readonly writable: WritableStream<Uint8Array>;
  /** Ends both directions at once. The guest can still read the data of the writes that have resolved. */
  close(): void;
}

/** A large write goes to the VMM in parts, so that it is never copied whole. */
const LARGEST_WRITE = 256 * 1024;

export class Socket {
  readonly connection: GuestConnection;
  readonly inbox = new Inbox(() => this.#endDirection("readable"));
  readonly #owner: Pick<Owner<SocketHost>, "call">;
  readonly #id: string;
  readonly #onClose: (() => void) | undefined;
  /** The directions that the user has finished with. */
  readonly #finished = new Set<string>();
  #writer!: WritableStreamDefaultController;
  #failure: Error | undefined;

  constructor(owner: Pick<Owner<SocketHost>, "call">, id: string, onClose?: () => void) {
    this.#onClose = onClose;
    this.#owner = owner;
    this.#id = id;
    const writable = new WritableStream<Uint8Array>({
      start: (controller) => {
        this.#writer = controller;
        // The sink's own `abort` would wait for the write that is under way, which a guest that does not read never lets end.
        (controller as { signal?: AbortSignal }).signal?.addEventListener("abort", () => this.#close());
      },
      write: (chunk) => this.#write(chunk),
      close: async () => {
        this.#checkSent(await owner.call((device) => device.end(id)));
        this.#endDirection("writable");
      },
    });
    const close = (): void => {
      this.#close();
      this.#writer.error(this.#failure);
    };
    this.connection = { readable: this.inbox.stream, writable, close };
  }

  /** Gives the reason to each direction that has not ended. The data that has arrived can still be read. */
  fail(reason: Error): void {
    this.#failure ??= reason;
    this.inbox.end(reason);
    this.#writer.error(reason);
  }

  async #write(chunk: Uint8Array): Promise<void> {
    if (!(chunk instanceof Uint8Array)) {
      this.#close();
      throw new TypeError("a connection's data must be a Uint8Array");
    }
    for (let at = 0; at < chunk.length; at += LARGEST_WRITE) {
      const part = new Uint8Array(chunk.subarray(at, at + LARGEST_WRITE));
      this.#checkSent(await this.#owner.call((device) => device.write(this.#id, transfer(part, [part.buffer]))));
    }
  }

  /** The device reports a closed connection before it refuses a write, so the reason is known by then. */
  #checkSent(sent: boolean): void {
    if (!sent) throw this.#failure;
  }

  #endDirection(direction: "readable" | "writable"): void {
    if (this.#finished.add(direction).size === 2) this.#close();
  }

  #close(): void {
    const reason = new Error("the connection has been closed");
    this.#failure ??= reason;
    this.inbox.end(reason);
    this.#onClose?.();
    // The call fails only if the machine has stopped, which has closed the connection.
    this.#owner.call((device) => device.hangUp(this.#id)).catch(() => undefined);
  }
}
