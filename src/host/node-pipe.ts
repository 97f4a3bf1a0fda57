import { constants, openSync } from "node:fs";
import { Socket } from "node:net";
import { addAbortSignal, type Readable } from "node:stream";
import { ConfigError } from "../base/errors.ts";
import { statsOf } from "./file-uses.ts";
import { systemReason } from "./node-file.ts";

function openStream(path: string): Readable {
  const inherited = path === "/dev/stdin" ? "0" : /^\/(?:dev|proc\/self)\/fd\/(\d+)$/.exec(path)?.[1];
  if (inherited === "0") return process.stdin;
  // A Node parent gives its child sockets in place of pipes, and a socket cannot be opened again by name.
  const descriptor = inherited && statsOf(path)?.isSocket() ? Number(inherited) : openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
  // A socket waits for the pipe's writer in the event loop, where the wait can be cancelled.
  return new Socket({ fd: descriptor, readable: true, writable: false });
}

async function* chunksOf(path: string, signal: AbortSignal): AsyncGenerator<Uint8Array> {
  try {
    yield* addAbortSignal(signal, openStream(path));
  } catch (error) {
    signal.throwIfAborted();
    throw new ConfigError(`cannot read ${path}: ${systemReason(error)}`, { cause: error });
  }
}

export function isPipe(path: string): boolean {
  const stats = statsOf(path);
  return stats !== undefined && (stats.isFIFO() || stats.isSocket());
}

export function readNodePipe(path: string, signal: AbortSignal): AsyncIterable<Uint8Array> | undefined {
  return isPipe(path) ? chunksOf(path, signal) : undefined;
}
