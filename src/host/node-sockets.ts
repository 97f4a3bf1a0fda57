// The host's sockets as endpoints, and the ports that are published.
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { type AddressInfo, createServer, type Socket } from "node:net";
import { ConfigError } from "../base/errors.ts";
import { MiB } from "../base/size.ts";
import type { Endpoint } from "../net/endpoint.ts";
import type { Listening } from "../net/uplink.ts";
import type { OnCaller } from "./host.ts";
import { systemReason } from "./node-file.ts";

/** How long the far end has to take the data that came before a break. */
const LAST_DATA_MS = 5000;
/** Datagrams are dropped while this much waits to be sent. */
export const MAX_UNSENT_DATAGRAM_BYTES = 1 * MiB;
/** Node's default of 511 would hold up a burst of connections for seconds. */
const BACKLOG = 4096;

/** The socket must allow one direction to end alone. It is not read before `join` is called. */
export class SocketEnd implements Endpoint {
  readonly #socket: Socket;
  #other: Endpoint | undefined;
  #failure: Error | undefined;

  constructor(socket: Socket) {
    this.#socket = socket.setNoDelay(true).on("error", (error) => {
      this.#failure = error;
      this.#other?.abort(error);
    });
  }

  join(other: Endpoint): this {
    const socket = this.#socket;
    this.#other = other;
    if (this.#failure) other.abort(this.#failure);
    socket.on("data", (bytes: Buffer) => other.write(bytes) || socket.pause());
    socket.on("end", () => other.end()).on("drain", () => other.resume());
    socket.resume();
    return this;
  }

  write(bytes: Uint8Array): boolean {
    return !this.#socket.writable || this.#socket.write(bytes);
  }

  resume(): void {
    this.#socket.resume();
  }

  end(): void {
    this.#socket.end();
  }

  /** A far end that has been told of the end of the data gets all of it. Any other gets a reset, so that it does not take a part for the whole. */
  abort(): void {
    const socket = this.#socket;
    if (socket.destroyed) return;
    const close = (): void => void (socket.destroyed || (socket.writableEnded ? socket.destroy() : socket.resetAndDestroy()));
    if (socket.writableEnded) socket.destroySoon();
    else socket.write("", close);
    const timer = setTimeout(close, LAST_DATA_MS);
    socket.on("close", () => clearTimeout(timer));
  }
}

function cannotListen(address: string, port: number): (error: unknown) => never {
  return (error) => {
    throw new ConfigError(`cannot listen on ${address}:${port}: ${systemReason(error)}`, { cause: error });
  };
}

/** An IPv6 address is given in brackets. */
function bare(address: string): string {
  return address.replace(/^\[|\]$/g, "");
}

export async function listenTcp(address: string, port: number, accept: (client: Endpoint) => Promise<Endpoint>): Promise<Listening> {
  const server = createServer({ allowHalfOpen: true, pauseOnConnect: true }, (socket) => {
    const client = new SocketEnd(socket);
    accept(client).then(
      (guest) => client.join(guest),
      () => client.abort(),
    );
  });
  await once(server.listen({ host: bare(address), port, backlog: BACKLOG }), "listening").catch(cannotListen(address, port));
  // A connection that cannot be accepted, for lack of descriptors, must not end the machine.
  server.on("error", () => undefined);
  return { port: (server.address() as AddressInfo).port, close: async () => void server.close() };
}

export async function listenUdp(address: string, port: number, onDatagram: OnCaller): Promise<Listening> {
  const socket = createSocket(address.startsWith("[") ? "udp6" : "udp4");
  let isOpen = true;
  socket.on("message", (bytes, caller) =>
    onDatagram(`${caller.address} ${caller.port}`, bytes, (reply) => {
      if (isOpen && caller.port !== 0 && socket.getSendQueueSize() < MAX_UNSENT_DATAGRAM_BYTES)
        socket.send(reply, caller.port, caller.address);
    }),
  );
  await once(socket.bind(port, bare(address)), "listening").catch(cannotListen(address, port));
  socket.on("error", () => undefined);
  return { port: socket.address().port, close: () => new Promise((resolve) => ((isOpen = false), socket.close(resolve))) };
}
