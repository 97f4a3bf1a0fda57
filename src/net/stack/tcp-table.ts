import type { InspectNode } from "../../base/inspect.ts";
import { KiB } from "../../base/size.ts";
import { formatIp, LAST_PORT } from "../addresses.ts";
import type { Endpoint } from "../endpoint.ts";
import { finish } from "../frame.ts";
import { TcpFlag } from "../packets.ts";
import { Refusal } from "../uplink.ts";
import type { Ends, Link } from "./link.ts";
import { type ConnectionEvents, TcpConnection } from "./tcp-connection.ts";
import type { Segment } from "./tcp-segment.ts";

export const MAX_CONNECTIONS = 2048;
/** A connection gets large buffers if it is made while there are few others. That bounds the memory of all of them together. */
const BUFFERS = { few: 64, large: 512 * KiB, small: 64 * KiB };
const FIRST_OWN_PORT = 32_768;

/** Connects the guest's connection to whatever is at its far end. It rejects with a `Refusal`. */
export type Dial = (guest: Endpoint) => Promise<Endpoint>;

function keyOf({ guest, guestPort, address, port }: Ends): string {
  return `${guest}:${guestPort} ${address}:${port}`;
}

export function randomOwnPort(): number {
  return FIRST_OWN_PORT + Math.floor(Math.random() * (LAST_PORT + 1 - FIRST_OWN_PORT));
}

/** The TCP connections of one NIC. */
export class TcpTable {
  readonly #link: Link;
  readonly #connections = new Map<string, { ends: Ends; connection: TcpConnection }>();
  /** The connections that have ended, and are kept only for a moment. They do not count against the limit. */
  readonly #lingering = new Set<TcpConnection>();
  /** A connection that the guest has given up on counts until the way out has, or the guest could pile them up. */
  #dialing = 0;
  #opened = 0;

  constructor(link: Link) {
    this.#link = link;
  }

  /** `dial` is called for a segment that begins a connection. If that fails, the guest is told by `refuse`. */
  receive(ends: Ends, segment: Segment, dial: Dial, refuse: (reason: Refusal) => void): void {
    const known = this.#connections.get(keyOf(ends))?.connection;
    const isSyn = (segment.flags & (TcpFlag.SYN | TcpFlag.ACK | TcpFlag.RST)) === TcpFlag.SYN;
    if (known && (!isSyn || known.beganWith(segment))) return known.receive(segment);
    if (!isSyn) return this.#link.refuseSegment(ends, segment);
    known?.drop(new Error("the guest has forgotten the connection"));
    if (this.#isFull) return refuse(this.#tooMany());
    let isWanted = true;
    const connection = this.#add(ends, { ended: () => (isWanted = false) });
    connection.hold(segment);
    this.#dialing++;
    void dial(connection)
      .then(
        (peer) => connection.accept(peer),
        (reason: Refusal) => {
          if (isWanted) refuse(reason);
          connection.drop(reason);
        },
      )
      .finally(() => this.#dialing--);
  }

  /** Connects to a port of the guest, from a free one of `address`. It rejects with a `Refusal`, and then the peer has not been called. */
  call(far: Omit<Ends, "port">, peer: Endpoint): Promise<Endpoint> {
    return new Promise((resolve, reject) => {
      if (this.#isFull) throw this.#tooMany();
      let ends: Ends;
      do ends = { ...far, port: randomOwnPort() };
      while (this.#connections.has(keyOf(ends)));
      const connection = this.#add(ends, { opened: () => resolve(connection), ended: reject });
      connection.call(peer);
    });
  }

  dropAll(reason: Error, which: (connection: TcpConnection) => boolean = () => true): void {
    for (const { connection } of this.#connections.values()) if (which(connection)) connection.drop(reason);
  }

  /** The frames that end every connection in the guest. */
  resets(): Uint8Array[] {
    const open = [...this.#connections.values()].filter(({ connection }) => !this.#lingering.has(connection));
    return open.map(({ ends, connection }) => finish(this.#link.tcpFrame(ends, connection.reset())));
  }

  inspect() {
    const named = ({ ends, connection }: { ends: Ends; connection: TcpConnection }): [string, TcpConnection] => [
      `${ends.guestPort}-${formatIp(ends.address)}:${ends.port}`,
      connection,
    ];
    const connections = (): Record<string, TcpConnection> => Object.fromEntries(Array.from(this.#connections.values(), named));
    return { open: this.#open, opened: this.#opened, connections } satisfies InspectNode;
  }

  get #open(): number {
    return this.#connections.size - this.#lingering.size;
  }

  get #isFull(): boolean {
    return Math.max(this.#open, this.#dialing) >= MAX_CONNECTIONS;
  }

  #tooMany(): Refusal {
    return new Refusal("forbidden", `a NIC can have ${MAX_CONNECTIONS} TCP connections at once, so a further one was refused`);
  }

  #add(ends: Ends, { opened, ended }: Omit<ConnectionEvents, "closed">): TcpConnection {
    const connection = new TcpConnection(this.#link, ends, this.#open < BUFFERS.few ? BUFFERS.large : BUFFERS.small, {
      opened,
      ended: (reason) => {
        if (!reason) this.#linger(connection);
        ended(reason);
      },
      closed: () => {
        this.#connections.delete(keyOf(ends));
        this.#lingering.delete(connection);
      },
    });
    this.#opened++;
    this.#connections.set(keyOf(ends), { ends, connection });
    return connection;
  }

  /** These still have their buffers, so only a few are kept. */
  #linger(connection: TcpConnection): void {
    const [oldest] = this.#lingering.add(connection);
    if (this.#lingering.size > BUFFERS.few) oldest!.drop(new Error("the connection has ended"));
  }
}
