import { once } from "node:events";
import { createWebSocketStream, WebSocket } from "ws";
import { MiB } from "../base/size.ts";
import type { MessageSocket } from "../net/uplink.ts";
import type { HostNetwork } from "./host.ts";
import { NatUplink } from "./node-nat.ts";
import { listenTcp, listenUdp } from "./node-sockets.ts";

export const WEB_SOCKET_LIMITS = { maxPayload: 4 * MiB, perMessageDeflate: false };

export function messageSocketOf(socket: WebSocket): MessageSocket {
  return {
    messages: createWebSocketStream(socket, { readableObjectMode: true }).on("error", () => undefined),
    send: (bytes) => new Promise((resolve) => socket.send(bytes, () => resolve())),
    close: () => socket.terminate(),
  };
}

export const nodeNetwork: HostNetwork = {
  openNat: (policy) => new NatUplink(policy),
  listenTcp,
  listenUdp,
  async openWebSocket(url) {
    const socket = new WebSocket(url, { ...WEB_SOCKET_LIMITS, handshakeTimeout: 15_000 });
    const carrier = messageSocketOf(socket);
    await once(socket, "open");
    return carrier;
  },
};
