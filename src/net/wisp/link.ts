// Version 1 of Wisp, which carries many TCP and UDP streams over one WebSocket. Its client and its server share this file.
//
// Wisp itself does not say when a stream has connected, cannot end one direction alone, and holds only the client back. So our server adds
// a mark to its greeting, which other clients ignore. If the client returns the mark, the link is *extended*: the server's first credit
// says that a stream has connected, empty data ends a direction, and the client gives credit too.

import { KiB, MiB } from "../../base/size.ts";
import { concatBytes, struct, u8, u16, u32 } from "../../base/wire.ts";
import type { MessageSocket } from "../uplink.ts";

export const Type = { CONNECT: 1, DATA: 2, CONTINUE: 3, CLOSE: 4 } as const;
export const StreamType = { TCP: 1, UDP: 2 } as const;
export const Reason = {
  VOLUNTARY: 0x02,
  NETWORK_ERROR: 0x03,
  INVALID: 0x41,
  unreachable: 0x42,
  closed: 0x44,
  forbidden: 0x48,
  THROTTLED: 0x49,
} as const;

export const Header = struct("Wisp packet", { type: u8, stream: u32 });
/** The name of the host follows. */
export const Connect = struct("Wisp request", { streamType: u8, port: u16 });
export const Credit = struct("Wisp credit", { packets: u32 });

/** How many packets a credit of ours allows. */
export const WINDOW = 16;
export const LARGEST_PACKET = 64 * KiB;
/** The payload of the CONTINUE for stream 0, with which both ends extend the link. */
export const GREETING = concatBytes([Credit.encode({ packets: WINDOW }), new TextEncoder().encode("tabvisor 1")]);
/** With this much in the WebSocket's buffer, streams wait and datagrams are dropped. */
const MAX_UNSENT_BYTES = 2 * MiB;

export function isGreeting(payload: Uint8Array): boolean {
  return payload.length === GREETING.length && GREETING.every((byte, index) => byte === payload[index]);
}

/** What is behind a stream's ID. */
export interface Channel {
  /** If it returns a promise, the link reads no further packet until that resolves. */
  receive(type: number, payload: Uint8Array): Promise<void> | void;
  /** The WebSocket has room again. */
  drained?(): void;
  /** The link has ended. */
  fail(reason: Error): void;
}

export class WispLink {
  readonly channels = new Map<number, Channel>();
  isExtended = false;
  /** Whether a slow reader is holding up every stream of the link. */
  isStalled = false;
  isClosed = false;
  readonly #socket: MessageSocket;
  #unsent = 0;

  constructor(socket: MessageSocket) {
    this.#socket = socket;
  }

  get isCongested(): boolean {
    return this.#unsent >= MAX_UNSENT_BYTES;
  }

  /** Resolves when the WebSocket has ended. `onOther` gets the packets that belong to no channel. */
  async run(onOther: (type: number, stream: number, payload: Uint8Array) => void): Promise<void> {
    try {
      for await (const message of this.#socket.messages) {
        const { type, stream } = Header.read(message);
        const [channel, payload] = [this.channels.get(stream), message.subarray(Header.size)];
        const room = channel ? channel.receive(type, payload) : onOther(type, stream, payload);
        this.isStalled = room !== undefined;
        if (room) await room;
        this.isStalled = false;
      }
    } catch {
      // A malformed packet ends the link, as a broken WebSocket does.
    }
    this.close();
  }

  send(type: number, stream: number, ...payload: ArrayLike<number>[]): void {
    if (this.isClosed) return;
    const message = concatBytes([Header.encode({ type, stream }), ...payload]);
    this.#unsent += message.length;
    void this.#socket.send(message).then(() => {
      const wasCongested = this.isCongested;
      this.#unsent -= message.length;
      if (wasCongested && !this.isCongested) for (const channel of this.channels.values()) channel.drained?.();
    });
  }

  /** Forgets a stream, and tells the other end why. */
  closeStream(stream: number, reason: number): void {
    if (this.channels.delete(stream)) this.send(Type.CLOSE, stream, [reason]);
  }

  close(): void {
    this.isClosed = true;
    this.#socket.close();
    for (const channel of this.channels.values()) channel.fail(new Error("the connection to the Wisp server has ended"));
    this.channels.clear();
  }
}
