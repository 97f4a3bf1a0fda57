import { once } from "node:events";
import { type AddressInfo, createServer, type Socket } from "node:net";
import { ConfigError } from "../base/errors.ts";
import type { Connection, Listener } from "./host.ts";
import { systemReason } from "./node-file.ts";

const LOOPBACK = "127.0.0.1";

/** Nothing more is read while the other side leaves replies unread, so they cannot pile up. */
async function* inputOf(socket: Socket): AsyncGenerator<string> {
  for await (const chunk of socket.iterator({ destroyOnReturn: false })) {
    yield chunk as string;
    if (socket.writableNeedDrain) await once(socket, "drain");
  }
}

export async function listenOnLoopback(port: number, onConnection: (connection: Connection) => void): Promise<Listener> {
  const sockets = new Set<Socket>();
  const server = createServer({ noDelay: true }, (socket) => {
    sockets.add(socket);
    // Whoever reads the input gets the same error.
    socket.on("error", () => undefined).on("close", () => sockets.delete(socket));
    onConnection({
      input: inputOf(socket.setEncoding("latin1")),
      write: (text) => void (socket.writable && socket.write(text, "latin1")),
      close: () => void socket.end().resume(),
    });
  });
  await once(server.listen(port, LOOPBACK), "listening").catch((error: unknown) => {
    throw new ConfigError(`cannot listen on ${LOOPBACK}:${port}: ${systemReason(error)}`, { cause: error });
  });
  return {
    port: (server.address() as AddressInfo).port,
    close() {
      server.close();
      for (const socket of sockets) socket.destroySoon();
    },
  };
}
