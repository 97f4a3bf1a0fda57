// Serves what is not a regular file, and so has no size that `send` could look up: a block device, or the bytes of a pipe.
import type { IncomingMessage, ServerResponse } from "node:http";
import { pipeline } from "node:stream/promises";
import { MiB } from "../base/size.ts";
import { type ByteSource, readBytes } from "../disk/byte-source.ts";

async function* piecesOf(source: ByteSource, start: number, end: number): AsyncGenerator<Uint8Array> {
  for (let at = start; at < end; at += MiB) yield await readBytes(source, at, Math.min(MiB, end - at));
}

/** It understands the one form of range that the page asks for, and answers any other request with all the bytes. */
export async function sendSource(source: ByteSource, request: IncomingMessage, response: ServerResponse): Promise<void> {
  const { size, stamp } = source;
  const [, first, last] = /^bytes=(\d+)-(\d*)$/.exec(request.headers.range ?? "") ?? [];
  const [start, end] = [Number(first ?? 0), last ? Math.min(Number(last) + 1, size) : size];
  response.setHeader("Content-Type", "application/octet-stream").setHeader("Accept-Ranges", "bytes");
  if (stamp) response.setHeader("ETag", `"${size}-${encodeURIComponent(stamp)}"`);
  if (first !== undefined && start >= end) return void response.writeHead(416, { "Content-Range": `bytes */${size}` }).end();
  if (first !== undefined) response.setHeader("Content-Range", `bytes ${start}-${end - 1}/${size}`);
  response.writeHead(first === undefined ? 200 : 206, { "Content-Length": end - start });
  if (request.method === "HEAD") response.end();
  else await pipeline(piecesOf(source, start, end), response);
}
