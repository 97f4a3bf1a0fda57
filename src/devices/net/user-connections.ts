// The VMM's end of the connections that `vm.net.connect` makes. The owner's thread knows each by an ID.

import { type Remote, transfer } from "comlink";
import type { Halt } from "../../base/halt.ts";
import { AsyncEnd, type Endpoint } from "../../net/endpoint.ts";
import type { SocketHost } from "../socket.ts";
import type { NetPart } from "./api.ts";

export class UserConnections implements SocketHost {
  readonly #owner: Remote<NetPart>;
  readonly #halt: () => Halt | undefined;
  readonly #ends = new Map<string, AsyncEnd>();

  constructor(owner: Remote<NetPart>, halt: () => Halt | undefined) {
    this.#owner = owner;
    this.#halt = halt;
  }

  /** `call` connects an endpoint to the guest. */
  protected async open(id: string, call: (peer: Endpoint) => Promise<Endpoint>): Promise<void> {
    const owner = this.#owner;
    const end: AsyncEnd = new AsyncEnd({
      push: async (bytes) => {
        // As with a socket that a program has closed, data that nobody will read resets the connection.
        if (!this.#ends.has(id)) return end.hangUp(new Error("the connection has been closed"));
        const own = bytes.slice();
        return owner.receive(id, transfer(own, [own.buffer]));
      },
      end: (reason) => {
        if (!reason) void owner.ended(id);
        else if (this.#ends.delete(id)) void owner.broken(id, reason.message, this.#halt());
      },
    });
    this.#ends.set(id, end);
    end.other = await call(end).catch((error: unknown) => (this.#ends.delete(id), Promise.reject(error)));
  }

  async write(id: string, bytes: Uint8Array): Promise<boolean> {
    return (await this.#ends.get(id)?.send(bytes)) ?? false;
  }

  async end(id: string): Promise<boolean> {
    return this.#ends.get(id)?.finish() ?? false;
  }

  hangUp(id: string): void {
    const end = this.#ends.get(id);
    this.#ends.delete(id);
    end?.finish();
    // A write that waits for room must not wait for a guest that never reads.
    end?.resume();
  }
}
