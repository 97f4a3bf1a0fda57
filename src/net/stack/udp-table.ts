import type { InspectNode } from "../../base/inspect.ts";
import type { Datagrams, OnDatagram } from "../uplink.ts";
import { Alarm } from "./clock.ts";
import type { Ends, Link } from "./link.ts";
import { randomOwnPort } from "./tcp-table.ts";

/** Past any of these limits, the entry that has been idle longest goes. */
const MAX_SOCKETS = 256;
const MAX_CALLERS = 1024;
const MAX_HOSTS_OF_SOCKET = 256;
const IDLE_MS = 120_000;

interface Socket {
  readonly datagrams: Datagrams;
  /** The address by which the guest knows each host that it has sent to. */
  readonly addresses: Map<string, number>;
  usedAt: number;
}

/** Somebody who has sent to a published port. The guest sees them as a port of the stack's. */
interface Caller {
  readonly port: number;
  reply(bytes: Uint8Array): void;
}

/** Moves an entry to the end of the map. If the map is then too large, this removes the first entry and returns it. */
function refresh<Key, Value>(map: Map<Key, Value>, key: Key, value: Value, limit: number): Value | undefined {
  map.delete(key);
  const [oldest] = map.set(key, value);
  return map.size > limit && map.delete(oldest![0]) ? oldest![1] : undefined;
}

/** The UDP conversations of one NIC. Each port of the guest has one socket outside, so a server may answer from another of its ports. */
export class UdpTable {
  readonly #link: Link;
  readonly #sockets = new Map<string, Socket>();
  readonly #callers = new Map<string, Caller>();
  readonly #callersByPort = new Map<number, Caller>();
  readonly #alarm: Alarm;

  constructor(link: Link) {
    this.#link = link;
    this.#alarm = new Alarm(link.clock, () => this.#closeIdle());
  }

  /** Sends the guest's datagram to `host`, for which `ends.address` stands. `open` makes a socket if the guest's port has none. */
  sendOut(ends: Ends, host: string, bytes: Uint8Array, open: (onDatagram: OnDatagram) => Datagrams): Promise<void> {
    const key = `${ends.guest}:${ends.guestPort}`;
    const onDatagram: OnDatagram = (from, port, reply) => {
      const address = socket.addresses.get(from);
      if (address === undefined || this.#sockets.get(key) !== socket) return;
      this.#use(key, socket);
      this.#link.sendUdp({ ...ends, address, port }, reply);
    };
    const socket: Socket = this.#sockets.get(key) ?? { datagrams: open(onDatagram), addresses: new Map(), usedAt: 0 };
    refresh(socket.addresses, host, ends.address, MAX_HOSTS_OF_SOCKET);
    this.#use(key, socket);
    return socket.datagrams.send(host, ends.port, bytes);
  }

  /** Sends a datagram to the guest for a caller, who is known by `name`. */
  sendIn(far: Omit<Ends, "port">, name: string, bytes: Uint8Array, reply: Caller["reply"]): void {
    let port = this.#callers.get(name)?.port;
    while (port === undefined || (!this.#callers.has(name) && this.#callersByPort.has(port))) port = randomOwnPort();
    const caller = { port, reply };
    this.#callersByPort.set(port, caller);
    const evicted = refresh(this.#callers, name, caller, MAX_CALLERS);
    if (evicted) this.#callersByPort.delete(evicted.port);
    this.#link.sendUdp({ ...far, port }, bytes);
  }

  /** Returns whether the port of the stack's stands for a caller. */
  reply(port: number, bytes: Uint8Array): boolean {
    const caller = this.#callersByPort.get(port);
    caller?.reply(bytes);
    return caller !== undefined;
  }

  clear(): void {
    for (const { datagrams } of this.#sockets.values()) datagrams.close();
    for (const map of [this.#sockets, this.#callers, this.#callersByPort]) map.clear();
    this.#alarm.cancel();
  }

  inspect() {
    return { sockets: this.#sockets.size, callers: this.#callers.size } satisfies InspectNode;
  }

  #use(key: string, socket: Socket): void {
    socket.usedAt = this.#link.clock.now();
    refresh(this.#sockets, key, socket, MAX_SOCKETS)?.datagrams.close();
    this.#closeIdle();
  }

  #closeIdle(): void {
    for (const [key, { datagrams, usedAt }] of this.#sockets) {
      if (this.#link.clock.now() < usedAt + IDLE_MS) return this.#alarm.set(usedAt + IDLE_MS);
      datagrams.close();
      this.#sockets.delete(key);
    }
  }
}
