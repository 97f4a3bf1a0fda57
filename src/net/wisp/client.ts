// The way out `wisp:URL`.

import { errorMessage } from "../../base/errors.ts";
import { LOOPBACK } from "../addresses.ts";
import type { Endpoint } from "../endpoint.ts";
import { type Datagrams, type MessageSocket, type OnDatagram, Refusal, type Uplink } from "../uplink.ts";
import { Connect, Credit, GREETING, isGreeting, Reason, StreamType, Type, WispLink } from "./link.ts";
import { WispStream } from "./stream.ts";

const GREETING_MS = 15_000;
const MAX_LINKS = 16;
const MAX_STREAMS_OF_SOCKET = 16;

interface Opened {
  readonly link: WispLink;
  /** What a new stream may send before its first credit. */
  readonly credit: number;
}

/** Our own relay adds its reason in words. */
function refusalIn(payload: Uint8Array, host: string): Refusal {
  const kind = payload[0] === Reason.closed ? "closed" : payload[0] === Reason.forbidden ? "forbidden" : "unreachable";
  return new Refusal(kind, new TextDecoder().decode(payload.subarray(1, 500)) || `the Wisp server has refused a connection to ${host}`);
}

export class WispUplink implements Uplink {
  readonly #name: string;
  readonly #openSocket: () => Promise<MessageSocket>;
  readonly #links = new Set<WispLink>();
  #current: Promise<Opened> | undefined;
  #lastId = 0;
  #isClosed = false;

  /** No WebSocket is opened before the guest needs one. `name` is the server's URL, for messages. */
  constructor(name: string, openSocket: () => Promise<MessageSocket>) {
    this.#name = name;
    this.#openSocket = openSocket;
  }

  async connect(host: string, port: number, guest: Endpoint): Promise<Endpoint> {
    const { link, credit } = await this.#linkTo(host);
    const id = this.#request(link, StreamType.TCP, host, port);
    const start = (packets: number): WispStream =>
      Object.assign(new WispStream(link, id, { credit: packets, meters: link.isExtended, isServer: false }), { peer: guest });
    if (!link.isExtended) return start(credit);
    return new Promise((resolve, reject) =>
      link.channels.set(id, {
        receive(type, payload) {
          if (type === Type.CONTINUE) return resolve(start(Credit.read(payload).packets));
          link.channels.delete(id);
          reject(refusalIn(payload, host));
        },
        fail: ({ message }) => reject(new Refusal("unreachable", message)),
      }),
    );
  }

  openUdp(onDatagram: OnDatagram): Datagrams {
    const streams = new Map<string, { link: WispLink; id: number }>();
    let isClosed = false;
    const close = (key: string): void => {
      const { link, id } = streams.get(key)!;
      streams.delete(key);
      link.closeStream(id, Reason.VOLUNTARY);
    };
    const open = (link: WispLink, key: string, host: string, port: number): void => {
      if (streams.size === MAX_STREAMS_OF_SOCKET) close(streams.keys().next().value!);
      const id = this.#request(link, StreamType.UDP, host, port);
      streams.set(key, { link, id });
      link.channels.set(id, {
        receive(type, payload) {
          if (type === Type.DATA) onDatagram(host, port, payload);
          else if (type === Type.CLOSE && link.channels.delete(id)) streams.delete(key);
        },
        fail: () => streams.delete(key),
      });
    };
    return {
      send: async (host, port, bytes) => {
        const [key, { link: newest }] = [`${host}:${port}`, await this.#linkTo(host)];
        if (isClosed) return;
        if (!streams.has(key)) open(newest, key, host, port);
        const { link, id } = streams.get(key)!;
        if (!link.isCongested) link.send(Type.DATA, id, bytes);
      },
      close() {
        isClosed = true;
        for (const key of streams.keys()) close(key);
      },
    };
  }

  close(): void {
    this.#isClosed = true;
    for (const link of this.#links) link.close();
  }

  #request(link: WispLink, streamType: number, host: string, port: number): number {
    link.send(Type.CONNECT, ++this.#lastId, Connect.encode({ streamType, port }), new TextEncoder().encode(host));
    return this.#lastId;
  }

  /** A link that a slow reader holds up gets no further stream. */
  async #linkTo(host: string): Promise<Opened> {
    const current = (this.#current ??= this.#open());
    const opened = await current.catch((error: unknown) => {
      if (this.#current === current) this.#current = undefined;
      throw new Refusal("forbidden", `the guest has no way out, because the Wisp server ${this.#name} has failed: ${errorMessage(error)}`);
    });
    const { link } = opened;
    if (link.isClosed || (link.isStalled && this.#links.size < MAX_LINKS)) {
      if (this.#current === current) this.#current = undefined;
      return this.#linkTo(host);
    }
    // Only our own relay knows whether the user has opened its loopback.
    if (host === LOOPBACK && !link.isExtended) throw new Refusal("closed", "the loopback of a Wisp server is not the guest's host");
    return opened;
  }

  async #open(): Promise<Opened> {
    for (const idle of this.#links) if (idle.channels.size === 0) idle.close();
    const link = new WispLink(await this.#openSocket());
    this.#links.add(link);
    const timer = setTimeout(() => link.close(), this.#isClosed ? 0 : GREETING_MS);
    const opened = await new Promise<Opened>((resolve, reject) => {
      const greeted = (type: number, stream: number, payload: Uint8Array): void => {
        if (type !== Type.CONTINUE || stream !== 0 || this.#isClosed) return;
        link.isExtended = isGreeting(payload);
        if (link.isExtended) link.send(Type.CONTINUE, 0, GREETING);
        resolve({ link, credit: Credit.read(payload).packets });
      };
      void link.run(greeted).then(() => {
        this.#links.delete(link);
        reject(new Error("it has not answered as a Wisp server"));
      });
    }).finally(() => clearTimeout(timer));
    if (link.isClosed) throw new Error("it has ended the connection");
    return opened;
  }
}
