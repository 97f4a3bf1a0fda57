// The way out `fetch`. It plays every web server for the guest, and answers each request with the browser's `fetch`.

import { errorMessage } from "../../base/errors.ts";
import { formatSize, MiB } from "../../base/size.ts";
import { concatBytes } from "../../base/wire.ts";
import { LOOPBACK, parseIp } from "../addresses.ts";
import { type AsyncEnd, type Endpoint, serveStream } from "../endpoint.ts";
import { type Policy, refusalOf } from "../policy.ts";
import { StreamReader } from "../stream-reader.ts";
import { Refusal, type Uplink } from "../uplink.ts";
import { encodeHead, type Head, HOP_FIELDS, latin1, readBody, readHead, STATUSES_WITHOUT_BODY } from "./message.ts";

/** A browser streams a request's body only to some servers, so bodies are gathered first. This limits all of them together. */
const MAX_GATHERED_BYTES = 64 * MiB;
const HTTPS_PORT = 443;
const TLS_HANDSHAKE = 22;
const REQUEST_LINE = /^([A-Z]+) (\/[\x21-\xff]*) HTTP\/(1\.[01])$/;
/** With any of these, the browser would first ask the server's permission, which few give. */
const UNSENT_FIELDS = [...HOP_FIELDS, "user-agent", "cache-control", "pragma", "if-modified-since", "if-none-match", "expect"];
/** `fetch` has decoded the body, so its length is no longer known either. */
const UNRETURNED_FIELDS = [...HOP_FIELDS, "content-encoding", "content-length"];
const LOCAL_NAME = /^[^.]*\.?$|\.(local|internal|lan|home\.arpa)\.?$|^\[/;

export class FetchUplink implements Uplink {
  readonly #policy: Policy;
  readonly #page: Pick<URL, "protocol" | "hostname">;
  readonly #onForbidden: (message: string) => void;
  readonly #closing = new AbortController();
  #gathered = 0;

  constructor(policy: Policy, page: Pick<URL, "protocol" | "hostname">, onForbidden: (message: string) => void) {
    this.#policy = policy;
    this.#page = page;
    this.#onForbidden = onForbidden;
  }

  async connect(host: string, port: number, guest: Endpoint): Promise<Endpoint> {
    // A secure page may not fetch from the internet without TLS.
    const isSecure = port === HTTPS_PORT || (port === 80 && this.#page.protocol === "https:" && host !== LOOPBACK);
    const origin = isSecure ? `https://${host}` : `http://${host}:${port}`;
    if (!URL.canParse(origin)) throw new Refusal("unreachable", `${host} is not the name of a web server`);
    this.#check(new URL(origin));
    return serveStream(guest, (input, end) => {
      const reader = new StreamReader(input);
      return this.#serve(origin, reader, end).finally(() => reader.cancel());
    });
  }

  close(): void {
    this.#closing.abort();
  }

  /** Throws a `Refusal`, or returns whether the address has to be public, because nothing has opened it by name. */
  #check({ hostname, port, protocol }: URL): boolean {
    // `URL` has already turned spellings such as 0x7f.1 into the usual one.
    const address = parseIp(/(^|\.)localhost\.?$/.test(hostname) ? LOOPBACK : hostname);
    const isOwn = hostname.replace(/\.$/, "") === this.#page.hostname;
    const refusal =
      address === undefined
        ? undefined
        : refusalOf(this.#policy, address, Number(port || (protocol === "https:" ? HTTPS_PORT : 80)), isOwn);
    if (refusal) throw refusal;
    if (address !== undefined || (isOwn && this.#policy.host)) return false;
    if (isOwn) throw new Refusal("forbidden", `the guest may not reach ${hostname}, the page's own site: add ,host to the NIC to open it`);
    if (LOCAL_NAME.test(hostname)) throw new Refusal("forbidden", `the guest may not reach ${hostname}, which is a local name`);
    return true;
  }

  async #serve(origin: string, reader: StreamReader, end: AsyncEnd): Promise<void> {
    while (await reader.hasMore()) {
      if (reader.peek() === TLS_HANDSHAKE) {
        const message = `fetch cannot carry the guest's own TLS: ask for http://${new URL(origin).hostname}:443/, and the browser adds TLS`;
        this.#onForbidden(message);
        throw new Error(message);
      }
      const head = await readHead(reader, REQUEST_LINE);
      if (head.fields.has("expect")) await end.send(encodeHead("HTTP/1.1 100 Continue", []));
      const isLast = head.start[2] === "1.0" || /close/i.test(head.fields.get("connection") ?? "");
      await this.#answer(head, await this.#forward(origin, head, reader), end, isLast);
      if (isLast) return;
    }
  }

  async #forward(origin: string, head: Head, reader: StreamReader): Promise<Response> {
    const parts: Uint8Array[] = [];
    try {
      for await (const part of readBody(reader, head, false)) {
        parts.push(part);
        if ((this.#gathered += part.length) <= MAX_GATHERED_BYTES) continue;
        this.#onForbidden(`fetch can carry ${formatSize(MAX_GATHERED_BYTES)} of requests at once`);
        throw new Error("the request is too large");
      }
      return await this.#fetch(new URL(origin + head.start[1]), head, parts).catch((error: unknown) => {
        const cause =
          error instanceof Refusal ? error.message : "The server may be out of reach, or may not allow other sites to read it (CORS).";
        if (error instanceof Refusal) this.#onForbidden(error.message);
        const text = `tabvisor: the browser could not fetch ${origin}: ${error instanceof Refusal ? "" : `${errorMessage(error)}. `}${cause}\n`;
        return new Response(text, { status: 502, statusText: "Bad Gateway" });
      });
    } finally {
      this.#gathered -= parts.reduce((sum, { length }) => sum + length, 0);
    }
  }

  async #fetch(url: URL, { start: [method], fields }: Head, parts: Uint8Array[]): Promise<Response> {
    const response = await fetch(url, {
      method,
      headers: [...fields].filter(([name]) => !UNSENT_FIELDS.includes(name)),
      body: parts.length > 0 ? new Blob(parts as Uint8Array<ArrayBuffer>[]) : undefined,
      // The guest gets none of the user's cookies, and learns nothing from the browser's cache.
      credentials: "omit",
      cache: "no-store",
      referrerPolicy: "no-referrer",
      signal: this.#closing.signal,
      // Only the browser sees what a name resolves to.
      ...(this.#check(url) && { targetAddressSpace: "public" }),
    });
    try {
      this.#check(new URL(response.url));
    } catch (error) {
      await response.body?.cancel();
      throw error;
    }
    return response;
  }

  async #answer({ start: [method, , version] }: Head, response: Response, end: AsyncEnd, isLast: boolean): Promise<void> {
    const hasBody = method !== "HEAD" && !STATUSES_WITHOUT_BODY.includes(response.status);
    const isChunked = hasBody && version === "1.1";
    const fields = [...response.headers].filter(
      ([name]) => !UNRETURNED_FIELDS.includes(name) || (method === "HEAD" && name === "content-length"),
    );
    if (isChunked) fields.push(["transfer-encoding", "chunked"]);
    if (isLast) fields.push(["connection", "close"]);
    const send = async (bytes: Uint8Array): Promise<void> => {
      if (!(await end.send(bytes))) throw new Error("the guest has dropped the connection");
    };
    const chunk = (bytes: Uint8Array): Uint8Array => concatBytes([latin1(`${bytes.length.toString(16)}\r\n`), bytes, latin1("\r\n")]);
    // HTTP/2 has no text for a status, and some clients need one.
    await send(encodeHead(`HTTP/1.1 ${response.status} ${response.statusText || "Status"}`, fields));
    const write = (bytes: Uint8Array): Promise<void> | undefined =>
      hasBody && bytes.length > 0 ? send(isChunked ? chunk(bytes) : bytes) : undefined;
    await response.body?.pipeTo(new WritableStream({ write }));
    if (isChunked) await send(chunk(new Uint8Array(0)));
  }
}
