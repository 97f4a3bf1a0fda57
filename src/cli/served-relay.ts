// A page has no sockets, so `serve` relays each `nat` NIC for it, through Wisp.
import { parseNic, spellNic } from "../net/spec.ts";
import type { SiteServer } from "./server.ts";

let relays = 0;

/** Returns the NIC as the page must spell it. A relay reaches what `run` would with the same NIC, and only for whoever has the token. */
async function serveNic(server: SiteServer, text: string): Promise<string> {
  const config = parseNic(text);
  if (config.kind !== "nat") return text;
  const [{ WebSocketServer }, { messageSocketOf, nodeNetwork, WEB_SOCKET_LIMITS }, { serveWisp }] = await Promise.all([
    import("ws"),
    import("../host/node-network.ts"),
    import("../net/wisp/relay.ts"),
  ]);
  const [sockets, uplink, path] = [
    new WebSocketServer({ ...WEB_SOCKET_LIMITS, noServer: true }),
    nodeNetwork.openNat!(config),
    `wisp/${relays++}/`,
  ];
  server.addUpgrade(`/${path}`, (request, socket, head) =>
    sockets.handleUpgrade(request, socket, head, (client) => void serveWisp(messageSocketOf(client), uplink)),
  );
  return spellNic({ kind: "wisp", place: path, host: false, allow: [], mac: config.mac });
}

export async function serveNics(server: SiteServer, net: string | readonly string[]): Promise<string[]> {
  const served: string[] = [];
  for (const text of [net].flat()) served.push(await serveNic(server, text));
  return served;
}
