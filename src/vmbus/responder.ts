import { GuestError } from "../base/errors.ts";
import type { Logger } from "../base/log.ts";
import { checkState } from "../base/saved-state.ts";
import type { Channel } from "./channel.ts";
import { PacketType } from "./protocol.ts";

const MAX_REPLIES = 4;

export interface Requests {
  /** Gives the replies to a request, which may be none. A `GuestError` is counted and logged, and gets no reply. */
  answer(payload: Uint8Array): Uint8Array[];
  readonly counts: { badRequests: number };
  readonly log: Logger;
}

/** Serves a channel on which requests and replies are both in-band packets. */
export class Responder {
  /** The replies that the ring has had no room for. */
  readonly unsent: Uint8Array[];
  readonly #channel: Channel;
  readonly #requests: Requests;

  constructor(channel: Channel, requests: Requests, unsent: Uint8Array[] = []) {
    checkState(unsent.length <= MAX_REPLIES, "the number of unsent replies");
    this.unsent = unsent;
    this.#channel = channel;
    this.#requests = requests;
  }

  /** No request is read while a reply waits for room, so the guest cannot make replies pile up. */
  poll(): void {
    while (this.#flush()) {
      const packet = this.#channel.receive();
      if (!packet) return;
      try {
        this.unsent.push(...this.#requests.answer(packet.payload));
      } catch (error) {
        if (!(error instanceof GuestError)) throw error;
        this.#requests.counts.badRequests++;
        this.#requests.log.warn(error.message);
      }
    }
  }

  /** Sends a message that is no reply. Returns false if it must wait until the next `poll`. */
  send(payload: Uint8Array): boolean {
    return this.unsent.length === 0 && this.#channel.send({ type: PacketType.IN_BAND, payload });
  }

  #flush(): boolean {
    while (this.unsent[0] && this.#channel.send({ type: PacketType.IN_BAND, payload: this.unsent[0] })) this.unsent.shift();
    return this.unsent.length === 0;
  }
}
