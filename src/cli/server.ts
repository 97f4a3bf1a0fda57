// The web server behind `tabvisor serve` and the Playwright fixture.
import { once } from "node:events";
import { open, readdir } from "node:fs/promises";
import { createServer, type IncomingMessage, type ServerResponse, STATUS_CODES } from "node:http";
import type { AddressInfo } from "node:net";
import { basename, extname, join } from "node:path";
import { pipeline } from "node:stream/promises";
import { fileURLToPath } from "node:url";
import { host } from "#host";
import { ConfigError } from "../base/errors.ts";
import { ISOLATION_HEADERS } from "../host/isolation.ts";
import { systemReason } from "../host/node-file.ts";
import { GUEST_NAMES } from "../machine/exec/manifest.ts";
import { serveEarlierBuilds } from "./served-builds.ts";

const ADDRESS = "127.0.0.1";
/** Any other name was pointed at this address by someone else's page, which could then read the files. */
const OWN_HOST = /^(127\.0\.0\.1|localhost)(:\d+)?$/i;
const SITE = fileURLToPath(new URL("../../dist", import.meta.url));

const HEADERS = {
  ...ISOLATION_HEADERS,
  "Cross-Origin-Resource-Policy": "same-origin",
  "X-Content-Type-Options": "nosniff",
  "Cache-Control": "no-cache",
};

const SITE_TYPES: Readonly<Record<string, string>> = {
  ".html": "text/html; charset=utf-8",
  ".js": "text/javascript; charset=utf-8",
  ".css": "text/css; charset=utf-8",
  ".md": "text/plain; charset=utf-8",
  ".json": "application/json",
  ".svg": "image/svg+xml",
  ".png": "image/png",
  ".woff2": "font/woff2",
  ".wasm": "application/wasm",
};
const BYTES = "application/octet-stream";

/** Answers the requests for one path. */
export type Route = (request: IncomingMessage, response: ServerResponse) => void | Promise<void>;

function refuse(response: ServerResponse, status: number): void {
  response.writeHead(status, { "Content-Type": "text/plain" }).end(`${status} ${STATUS_CODES[status]}\n`);
}

/** The first and the last byte that a Range header asks for. A header that is not understood is ignored. */
function parseRange(header: string | undefined, size: number): [number, number] | undefined {
  const [, first = "", last = ""] = /^bytes=(\d*)-(\d*)$/.exec(header ?? "") ?? [];
  if (first === "") return last === "" ? undefined : [Math.max(0, size - Number(last)), size - 1];
  return [Number(first), last === "" ? size - 1 : Math.min(Number(last), size - 1)];
}

function fileRoute(path: string, type: string): Route {
  return async (request, response) => {
    const file = await open(path);
    try {
      const { size, mtime, mtimeMs } = await file.stat();
      const tag = `"${size}-${mtimeMs}"`;
      response.setHeader("ETag", tag).setHeader("Last-Modified", mtime.toUTCString()).setHeader("Accept-Ranges", "bytes");
      if (request.headers["if-none-match"] === tag) return void response.writeHead(304).end();
      const unchanged = (request.headers["if-range"] ?? tag) === tag;
      const range = unchanged ? parseRange(request.headers.range, size) : undefined;
      const [start, end] = range ?? [0, size - 1];
      if (range) response.setHeader("Content-Range", `bytes ${start > end ? "*" : `${start}-${end}`}/${size}`);
      if (range && start > end) return refuse(response, 416);
      response.writeHead(range ? 206 : 200, { "Content-Type": type, "Content-Length": end - start + 1 });
      if (request.method === "HEAD" || size === 0) response.end();
      else await pipeline(file.createReadStream({ start, end, autoClose: false }), response);
    } finally {
      await file.close();
    }
  };
}

/** Serves a table of paths. No part of a request ever becomes part of a file's name. */
export class SiteServer {
  readonly #routes = new Map<string, Route>();
  readonly #postRoutes = new Map<string, Route>();
  readonly #server = createServer((request, response) => void this.#answer(request, response));
  #sharedFiles = 0;

  /** Serves the page and the built guests. */
  async addSite(): Promise<void> {
    await this.#addFolder("/", SITE);
    const page = this.#routes.get("/index.html");
    if (!page) throw new Error('the page needs building with "npm run build"');
    this.add("/", page);
    for (const guest of GUEST_NAMES) await this.#addFolder(`/guest/${guest}/`, host.guestLocation(guest, ""));
    for (const guest of GUEST_NAMES) await serveEarlierBuilds(this, guest);
  }

  add(path: string, route: Route): void {
    this.#routes.set(path, route);
  }

  addPost(path: string, route: Route): void {
    this.#postRoutes.set(path, route);
  }

  addText(path: string, text: string): void {
    this.add(path, (_, response) => void response.writeHead(200, { "Content-Type": SITE_TYPES[extname(path)] }).end(text));
  }

  addBytes(path: string, file: string): void {
    this.add(path, fileRoute(file, BYTES));
  }

  /** Serves one of the user's files, as plain bytes whatever its name. Returns its URL relative to the page. */
  async addFile(path: string): Promise<string> {
    await (await host.openFile(path, { writable: false })).close();
    const folder = `files/${this.#sharedFiles++}`;
    this.add(`/${folder}/${basename(path)}`, fileRoute(path, BYTES));
    return `${folder}/${encodeURIComponent(basename(path))}`;
  }

  /** Port 0 is any free one. Returns the page's URL. */
  async listen(port: number): Promise<string> {
    try {
      await once(this.#server.listen(port, ADDRESS), "listening");
    } catch (error) {
      throw new ConfigError(`cannot listen on port ${port}: ${systemReason(error)}`, { cause: error });
    }
    return `http://${ADDRESS}:${(this.#server.address() as AddressInfo).port}/`;
  }

  async close(): Promise<void> {
    const closed = once(this.#server.close(), "close");
    this.#server.closeAllConnections();
    await closed;
  }

  async #addFolder(prefix: string, folder: string): Promise<void> {
    for (const entry of await readdir(folder, { withFileTypes: true }).catch(() => [])) {
      if (entry.name.startsWith(".")) continue;
      const path = join(folder, entry.name);
      if (entry.isDirectory()) await this.#addFolder(`${prefix}${entry.name}/`, path);
      else this.add(prefix + entry.name, fileRoute(path, SITE_TYPES[extname(path)] ?? BYTES));
    }
  }

  async #answer(request: IncomingMessage, response: ServerResponse): Promise<void> {
    for (const [name, value] of Object.entries(HEADERS)) response.setHeader(name, value);
    if (!OWN_HOST.test(request.headers.host ?? "")) return refuse(response, 403);
    const posted = request.method === "POST" ? this.#postRoutes.get(request.url!) : undefined;
    if (!posted && request.method !== "GET" && request.method !== "HEAD") return refuse(response.setHeader("Allow", "GET, HEAD"), 405);
    try {
      const route = posted ?? this.#routes.get(decodeURIComponent(request.url!.split("?")[0]!));
      if (route) await route(request, response);
      else refuse(response, 404);
    } catch (error) {
      if (response.headersSent) response.destroy();
      else if (error instanceof URIError) refuse(response, 400);
      else refuse(response, (error as NodeJS.ErrnoException).code === "ENOENT" ? 404 : 500);
    }
  }
}
