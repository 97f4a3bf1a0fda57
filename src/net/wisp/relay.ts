// A Wisp server, which `tabvisor serve` gives its page.

import type { Endpoint } from "../endpoint.ts";
import { MAX_CONNECTIONS } from "../stack/tcp-table.ts";
import type { MessageSocket, Refusal, Uplink } from "../uplink.ts";
import { Connect, Credit, GREETING, isGreeting, Reason, StreamType, Type, WINDOW, WispLink } from "./link.ts";
import { WispStream } from "./stream.ts";

/** There is room for a NIC's UDP streams beside its connections. */
const MAX_STREAMS = 2 * MAX_CONNECTIONS;

/** Only an extended link gets the reason in words. */
function refuse(link: WispLink, id: number, { kind, message }: Refusal): void {
  const words = new TextEncoder().encode(link.isExtended ? message : "");
  if (link.channels.delete(id)) link.send(Type.CLOSE, id, [Reason[kind] ?? Reason.unreachable], words);
}

async function relayTcp(link: WispLink, id: number, connect: (client: Endpoint) => Promise<Endpoint>): Promise<void> {
  const stream = new WispStream(link, id, { credit: link.isExtended ? 0 : Infinity, meters: true, isServer: true });
  try {
    stream.peer = await connect(stream);
  } catch (error) {
    return void (stream.isOpen && refuse(link, id, error as Refusal));
  }
  if (!stream.isOpen) return stream.peer.abort(new Error("the client has given up on the connection"));
  if (link.isExtended) {
    const credit = Credit.encode({ packets: WINDOW });
    link.send(Type.CONTINUE, id, credit);
    void stream.receive(Type.CONTINUE, credit);
  }
  stream.resume();
}

function relayUdp(link: WispLink, id: number, host: string, port: number, uplink: Uplink): void {
  const datagrams = uplink.openUdp!((_, from, bytes) => from === port && !link.isCongested && link.send(Type.DATA, id, bytes));
  link.channels.set(id, {
    receive(type, payload) {
      if (type === Type.DATA) datagrams.send(host, port, payload).catch((reason: Refusal) => (datagrams.close(), refuse(link, id, reason)));
      else if (type === Type.CLOSE && link.channels.delete(id)) datagrams.close();
    },
    fail: () => datagrams.close(),
  });
}

/** Serves one client until its WebSocket ends. The uplink decides what the client may reach. */
export function serveWisp(socket: MessageSocket, uplink: Uplink): Promise<void> {
  const link = new WispLink(socket);
  link.send(Type.CONTINUE, 0, GREETING);
  return link.run((type, id, payload) => {
    if (type === Type.CONTINUE && id === 0 && link.channels.size === 0) link.isExtended = isGreeting(payload);
    if (type !== Type.CONNECT || id === 0) return;
    const { streamType, port } = Connect.read(payload);
    const host = new TextDecoder().decode(payload.subarray(Connect.size));
    if (link.channels.size >= MAX_STREAMS) link.send(Type.CLOSE, id, [Reason.THROTTLED]);
    else if (streamType === StreamType.TCP) void relayTcp(link, id, (client) => uplink.connect(host, port, client));
    else if (streamType === StreamType.UDP) relayUdp(link, id, host, port, uplink);
    else link.send(Type.CLOSE, id, [Reason.INVALID]);
  });
}
