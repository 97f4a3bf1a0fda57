import { once } from "node:events";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";

export interface Served {
  readonly length: number;
  subarray(start: number, end: number): Uint8Array;
}

/** Serves files by ranges on the loopback address, and misbehaves on request. */
export class RangeServer {
  readonly files = new Map<string, Served>();
  tag = '"1"';
  requests = 0;
  bytesSent = 0;
  /** Answers in the server's place, unless it returns false. */
  intercept: ((request: IncomingMessage, response: ServerResponse) => unknown) | undefined;
  readonly #server = createServer((request, response) => {
    this.requests++;
    response.setHeader("Access-Control-Allow-Origin", "*");
    if (!this.intercept || this.intercept(request, response) === false) this.sendRange(request, response);
  });

  static async start(files: Record<string, Served>) {
    const server = new RangeServer();
    for (const [name, content] of Object.entries(files)) server.files.set(name, content);
    await once(server.#server.listen(0, "127.0.0.1"), "listening");
    return server;
  }

  url(name: string) {
    return `http://127.0.0.1:${(this.#server.address() as AddressInfo).port}/${name}`;
  }

  sendRange(request: IncomingMessage, response: ServerResponse, { encode = (bytes: Uint8Array) => bytes, most = Infinity } = {}) {
    const file = this.files.get(decodeURIComponent(request.url!.slice(1).split("?")[0]!));
    if (!file) return response.writeHead(404).end();
    if (request.method !== "GET") return response.writeHead(403).end();
    if (!request.headers.range) return response.end(file.subarray(0, file.length));
    const [start, last] = /(\d+)-(\d+)/.exec(request.headers.range!)!.slice(1).map(Number);
    if (start >= file.length) return response.writeHead(416).end();
    const end = Math.min(last + 1, file.length, start + most);
    this.bytesSent += end - start;
    response.writeHead(206, { ETag: this.tag, "Content-Range": `bytes ${start}-${end - 1}/${file.length}` });
    response.end(encode(file.subarray(start, end)));
  }

  close() {
    this.#server.close();
    this.#server.closeAllConnections();
  }
}
