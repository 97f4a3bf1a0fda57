// What the stack needs of a way out, and of the host.

import type { Answer, RecordType } from "@dnsquery/dns-packet";
import type { Endpoint } from "./endpoint.ts";

/**
 * Why a guest's packet gets no further.
 * - `closed`: nothing listens at the port.
 * - `unreachable`: the computer does not answer, or has no such name.
 * - `forbidden`: a rule or a limit of ours is in the way. The user is told of these.
 */
export class Refusal extends Error {
  readonly kind: "closed" | "unreachable" | "forbidden";

  constructor(kind: Refusal["kind"], message: string) {
    super(message);
    this.kind = kind;
  }
}

/** A UDP socket. A host is an IPv4 address or a name. */
export interface Datagrams {
  /** Rejects with a `Refusal`. */
  send(host: string, port: number, bytes: Uint8Array): Promise<void>;
  close(): void;
}

/** `host` is spelled as it was in `send`. No other host's datagrams arrive. */
export type OnDatagram = (host: string, port: number, bytes: Uint8Array) => void;

/** Carries a guest's connections out of the machine. It decides what the guest may reach. */
export interface Uplink {
  /** Rejects with a `Refusal`. `guest` is not called before the promise resolves, except to take data. */
  connect(host: string, port: number, guest: Endpoint): Promise<Endpoint>;
  openUdp?(onDatagram: OnDatagram): Datagrams;
  /** Resolves when the address has answered, and rejects with a `Refusal` if it has not. */
  ping?(address: string): Promise<void>;
  /**
   * Gives a name's records, or undefined if there is no such name. An uplink without this method is given names to connect to: the stack
   * answers every name with an address that stands for it.
   */
  resolve?(name: string, type: RecordType): Promise<Answer[] | undefined>;
  close?(): void;
}

/** A WebSocket that carries bytes. */
export interface MessageSocket {
  /** The other side is held up while this is not read. */
  readonly messages: AsyncIterable<Uint8Array>;
  /** Resolves when the message has left, or the socket has closed. */
  send(bytes: Uint8Array): Promise<void>;
  close(): void;
}

export interface Listening {
  readonly port: number;
  /** Stops listening. The connections that have been made go on. */
  close(): Promise<void>;
}
