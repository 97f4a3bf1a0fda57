// The web server behind `tabvisor serve` and the Playwright fixture.
import { createHash, randomBytes, timingSafeEqual } from "node:crypto";
import { once } from "node:events";
import { type Stats, statSync } from "node:fs";
import { readdir } from "node:fs/promises";
import { createServer, type IncomingMessage, type ServerResponse, STATUS_CODES } from "node:http";
import type { AddressInfo } from "node:net";
import { basename, extname, join, resolve } from "node:path";
import type { Duplex } from "node:stream";
import { fileURLToPath } from "node:url";
import send from "send";
import { host } from "#host";
import { ConfigError } from "../base/errors.ts";
import type { ByteSource } from "../disk/byte-source.ts";
import { TOKEN_ADVICE, TOKEN_CHALLENGE, TOKEN_PARAMETER } from "../disk/http/site-token.ts";
import { bytesSource } from "../disk/sources.ts";
import { ISOLATION_HEADERS } from "../host/isolation.ts";
import { systemReason } from "../host/node-file.ts";
import { isPipe } from "../host/node-pipe.ts";
import { GUEST_NAMES, type GuestName } from "../guests/manifest.ts";
import { readWholeFile } from "../machine/file-loader.ts";
import { serveEarlierBuilds } from "./served-builds.ts";
import { sendSource } from "./served-source.ts";

const ADDRESS = "127.0.0.1";
/** Only these names are served. Any other was pointed at this address by someone else's page, which could then read the files. */
const OWN_HOST = /^(127\.0\.0\.1|localhost)(:\d+)?$/i;
const SITE = fileURLToPath(new URL("../../dist", import.meta.url));

const HEADERS = {
  ...ISOLATION_HEADERS,
  "Cross-Origin-Resource-Policy": "same-origin",
  "X-Content-Type-Options": "nosniff",
  "Cache-Control": "no-cache",
  // The page's URL holds the token until its script has run.
  "Referrer-Policy": "no-referrer",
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

/** Takes over the connection of a request for a WebSocket. */
export type Upgrade = (request: IncomingMessage, socket: Duplex, head: Buffer) => void;

function refuse(response: ServerResponse, status: number, advice = ""): void {
  response.writeHead(status, { "Content-Type": "text/plain" }).end(`${status} ${STATUS_CODES[status]}${advice && `: ${advice}`}\n`);
}

function fileRoute(path: string, type: string): Route {
  return (request, response) =>
    void send(request, encodeURI(resolve(path)), { dotfiles: "allow", index: false, cacheControl: false })
      // Layers and snapshots in the browser have recorded this tag, so its form must not change.
      .on("headers", (_, __, { size, mtimeMs }: Stats) =>
        response.setHeader("Content-Type", type).setHeader("ETag", `"${size}-${mtimeMs}"`),
      )
      .on("directory", () => refuse(response, 404))
      .on("error", ({ status = 500, headers = {} }: { status?: number; headers?: Record<string, string> }) => {
        if (response.headersSent) return void response.destroy();
        response.removeHeader("Content-Length");
        for (const [name, value] of Object.entries(headers)) response.setHeader(name, value);
        refuse(response, status);
      })
      .pipe(response);
}

function textRoute(text: string, type: string | undefined): Route {
  return (_, response) => void response.writeHead(200, { "Content-Type": type }).end(text);
}

function digest(text: string): Buffer {
  return createHash("sha256").update(text).digest();
}

/**
 * Serves a table of paths. No part of a request ever becomes part of a file's name. Every user of this computer can reach the
 * port, so only the site itself is served without the token.
 */
export class SiteServer {
  readonly token = randomBytes(24).toString("hex");
  readonly #routes = new Map<string, Route>();
  readonly #postRoutes = new Map<string, Route>();
  readonly #upgrades = new Map<string, Upgrade>();
  readonly #upgraded = new Set<Duplex>();
  readonly #server = createServer((request, response) => void this.#answer(request, response)).on("upgrade", (...parts) =>
    this.#upgrade(...parts),
  );
  readonly #held: ByteSource[] = [];
  #sharedFiles = 0;

  /** Serves the page and the built guests. */
  async addSite(): Promise<void> {
    await this.#addFolder("/", SITE);
    const page = this.#routes.get("/index.html");
    if (!page) throw new Error('the page needs building with "npm run build"');
    this.add("/", page);
    for (const guest of GUEST_NAMES) await this.addGuest(guest);
  }

  /** Serves the builds that a guest has now. */
  async addGuest(guest: GuestName): Promise<void> {
    await this.#addFolder(`/guest/${guest}/`, host.guestLocation(guest, ""));
    await serveEarlierBuilds(this, guest);
  }

  add(path: string, route: Route): void {
    this.#routes.set(path, route);
  }

  addPost(path: string, route: Route): void {
    this.#postRoutes.set(path, this.#guarded(route));
  }

  addUpgrade(path: string, upgrade: Upgrade): void {
    this.#upgrades.set(path, upgrade);
  }

  addText(path: string, text: string): void {
    this.add(path, textRoute(text, SITE_TYPES[extname(path)]));
  }

  /** Sets the options that the page starts with. Returns whether they need the token, which the default machine does not. */
  setMachine(options: object): boolean {
    const json = JSON.stringify(options);
    const route = textRoute(json, SITE_TYPES[".json"]);
    const isPrivate = json !== "{}";
    this.add("/machine.json", isPrivate ? this.#guarded(route) : route);
    return isPrivate;
  }

  addBytes(path: string, file: string): void {
    this.add(path, fileRoute(file, BYTES));
  }

  /** Serves one of the user's files, as plain bytes whatever its name. Returns its URL relative to the page. */
  async addFile(path: string): Promise<string> {
    if (isPipe(path)) {
      const source = bytesSource(await readWholeFile(path));
      return this.#addPrivate(path, (request, response) => sendSource(source, request, response));
    }
    await (await host.openFile(path, { writable: false, unlocked: true })).close();
    return statSync(path).isFile() ? this.#addPrivate(path, fileRoute(path, BYTES)) : this.addDisk(path);
  }

  /** As `addFile`, but no machine may write the file for as long as it is served. */
  async addDisk(path: string): Promise<string> {
    const source = await host.openFile(path, { writable: false });
    this.#held.push(source);
    const device: Route = (request, response) => sendSource(source, request, response);
    return this.#addPrivate(path, statSync(path).isFile() ? fileRoute(path, BYTES) : device);
  }

  #addPrivate(path: string, route: Route): string {
    const folder = `files/${this.#sharedFiles++}`;
    this.add(`/${folder}/${basename(path)}`, this.#guarded(route));
    return `${folder}/${encodeURIComponent(basename(path))}`;
  }

  /** Port 0 is any free one. Returns the page's URL, without the token. */
  async listen(port: number): Promise<string> {
    try {
      await once(this.#server.listen(port, ADDRESS), "listening");
    } catch (error) {
      throw new ConfigError(`cannot listen on port ${port}: ${systemReason(error)}`, { cause: error });
    }
    return this.#url;
  }

  /** The page's URL with the token, once the server listens. */
  get link(): string {
    return `${this.#url}?${TOKEN_PARAMETER}=${this.token}`;
  }

  async close(): Promise<void> {
    const closed = once(this.#server.close(), "close");
    this.#server.closeAllConnections();
    for (const socket of this.#upgraded) socket.destroy();
    await closed;
    for (const source of this.#held) await source.close();
  }

  get #url(): string {
    return `http://${ADDRESS}:${(this.#server.address() as AddressInfo).port}/`;
  }

  #hasToken(request: IncomingMessage): boolean {
    const inHeader = /^Bearer (.*)$/.exec(request.headers.authorization ?? "")?.[1];
    const given = inHeader ?? new URL(request.url!, this.#url).searchParams.get(TOKEN_PARAMETER) ?? "";
    return timingSafeEqual(digest(given), digest(this.token));
  }

  #guarded(route: Route): Route {
    return (request, response) => {
      response.setHeader("Cache-Control", "no-store");
      if (this.#hasToken(request)) return route(request, response);
      refuse(response.setHeader("WWW-Authenticate", TOKEN_CHALLENGE), 401, TOKEN_ADVICE);
    };
  }

  #upgrade(request: IncomingMessage, socket: Duplex, head: Buffer): void {
    const upgrade = this.#upgrades.get(request.url!.split("?")[0]!);
    const status = !OWN_HOST.test(request.headers.host ?? "") ? 403 : !upgrade ? 404 : this.#hasToken(request) ? undefined : 401;
    this.#upgraded.add(socket.on("error", () => undefined).on("close", () => this.#upgraded.delete(socket)));
    if (status) socket.end(`HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\nConnection: close\r\n\r\n`, () => socket.destroy());
    else upgrade!(request, socket, head);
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
    const path = request.url!.split("?")[0]!;
    const posted = request.method === "POST" ? this.#postRoutes.get(path) : undefined;
    if (!posted && request.method !== "GET" && request.method !== "HEAD") return refuse(response.setHeader("Allow", "GET, HEAD"), 405);
    try {
      const route = posted ?? this.#routes.get(decodeURIComponent(path));
      if (route) await route(request, response);
      else refuse(response, 404);
    } catch (error) {
      if (response.headersSent) response.destroy();
      else if (error instanceof URIError) refuse(response, 400);
      else refuse(response, (error as NodeJS.ErrnoException).code === "ENOENT" ? 404 : 500);
    }
  }
}
