import { Inbox } from "../base/inbox.ts";
import { MiB } from "../base/size.ts";
import { withSiteToken } from "../disk/http/site-token.ts";
import { FetchUplink } from "../net/http/fetch-uplink.ts";
import type { MessageSocket } from "../net/uplink.ts";
import type { HostNetwork } from "./host.ts";

/** A plain WebSocket cannot hold its server back, so it is closed if this much goes unread. */
const MAX_UNREAD_BYTES = 256 * MiB;
const REFUSED = "the browser could not connect to it";

interface Streams {
  readable: ReadableStream<ArrayBuffer | Uint8Array>;
  writable: WritableStream<Uint8Array>;
}

declare const WebSocketStream: (new (url: string) => { opened: Promise<Streams>; closed: Promise<unknown>; close(): void }) | undefined;

function carrierOf({ readable, writable }: Streams, close: () => void): MessageSocket {
  const writer = writable.getWriter();
  async function* messages(): AsyncGenerator<Uint8Array> {
    const reader = readable.getReader();
    for (let part = await reader.read(); !part.done; part = await reader.read()) yield new Uint8Array(part.value);
  }
  return { messages: messages(), send: (bytes) => writer.write(bytes).catch(() => undefined), close };
}

async function openPlain(url: string): Promise<MessageSocket> {
  const [socket, inbox] = [Object.assign(new WebSocket(url), { binaryType: "arraybuffer" }), new Inbox()];
  let unread = 0;
  socket.onmessage = ({ data }: MessageEvent<ArrayBuffer>) => {
    if ((unread += data.byteLength) > MAX_UNREAD_BYTES) socket.close();
    void inbox.push(new Uint8Array(data)).then(() => (unread -= data.byteLength));
  };
  await new Promise((resolve, reject) =>
    Object.assign(socket, { onopen: resolve, onclose: () => (inbox.end(), reject(new Error(REFUSED))) }),
  );
  const write = async (bytes: Uint8Array): Promise<void> => {
    socket.send(bytes as Uint8Array<ArrayBuffer>);
    while (socket.bufferedAmount > MiB && socket.readyState === WebSocket.OPEN) await new Promise((resolve) => setTimeout(resolve, 5));
  };
  return carrierOf({ readable: inbox.stream, writable: new WritableStream({ write }) }, () => socket.close());
}

export const browserNetwork: HostNetwork = {
  openFetch: (policy, onForbidden) => new FetchUplink(policy, new URL(origin), onForbidden),
  async openWebSocket(place) {
    const url = (await withSiteToken(place.replace(/^ws/i, "http"))).replace(/^http/, "ws");
    // Only Chromium has the kind of WebSocket that stops reading when its reader does.
    if (typeof WebSocketStream === "undefined") return openPlain(url);
    const socket = new WebSocketStream(url);
    socket.closed.catch(() => undefined);
    return carrierOf(await socket.opened.catch(() => Promise.reject(new Error(REFUSED))), () => socket.close());
  },
};
