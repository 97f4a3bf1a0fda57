// Node has no flock. A listening socket in Linux's abstract namespace, or a Windows named pipe, serves as well: only
// one owner can have the name, and the system frees it when that owner dies, however it dies.

import { once } from "node:events";
import { constants, openSync, closeSync } from "node:fs";
import { createServer, type Server } from "node:net";

/** A reader takes one name of a file's, and a writer takes them all. */
const NAMES_PER_FILE = 16;
/** The flags with which `open` takes an flock on macOS and the BSDs. */
const O_SHLOCK = 0x10;
const O_EXLOCK = 0x20;

const NAMESPACES: Partial<Record<NodeJS.Platform, string>> = { linux: "\0", android: "\0", win32: "\\\\?\\pipe\\" };

export type Unlock = () => Promise<void>;

async function takeName(name: string): Promise<Server | undefined> {
  const server = createServer((socket) => socket.destroy()).unref();
  try {
    await once(server.listen({ path: name, exclusive: true }), "listening");
    return server;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "EADDRINUSE") return undefined;
    throw error;
  }
}

async function lockByNames(prefix: string, exclusive: boolean): Promise<Unlock | undefined> {
  const servers: Server[] = [];
  const unlock = async (): Promise<void> => void (await Promise.all(servers.map((server) => once(server.close(), "close"))));
  for (let index = 0; index < NAMES_PER_FILE; index++) {
    const server = await takeName(`${prefix}-${index}`);
    if (server) servers.push(server);
    if (server ? !exclusive : exclusive) break;
  }
  if (servers.length === (exclusive ? NAMES_PER_FILE : 1)) return unlock;
  await unlock();
  return undefined;
}

function lockByOpening(path: string, exclusive: boolean): Unlock | undefined {
  try {
    const descriptor = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK | (exclusive ? O_EXLOCK : O_SHLOCK));
    return async () => closeSync(descriptor);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "EAGAIN") return undefined;
    throw error;
  }
}

/** Nothing if someone else has the file. It goes by device and inode, so another path to the file is no way round. */
export async function lockFile(
  path: string,
  { dev, ino }: { dev: bigint; ino: bigint },
  exclusive: boolean,
): Promise<Unlock | undefined> {
  const namespace = NAMESPACES[process.platform];
  if (namespace === undefined) return lockByOpening(path, exclusive);
  return lockByNames(`${namespace}tabvisor-lock-${dev}-${ino}`, exclusive);
}
