// `fetch` over a connection that the caller makes. Each request has a connection of its own.

import { ConfigError, errorMessage } from "../../base/errors.ts";
import { StreamReader } from "../stream-reader.ts";
import { encodeHead, HOP_FIELDS, readBody, readHead, REDIRECTS, STATUSES_WITHOUT_BODY } from "./message.ts";

const MAX_REDIRECTS = 20;
const STATUS_LINE = /^(HTTP\/1\.[01]) ([1-5]\d\d) ?([\t\x20-\x7e\x80-\xff]*)$/;

export interface Connection {
  readonly readable: ReadableStream<Uint8Array>;
  readonly writable: WritableStream<Uint8Array>;
  close(): void;
}

interface Asking {
  readonly url: URL;
  readonly method: string;
  readonly fields: Headers;
  readonly body?: Uint8Array;
  readonly signal: AbortSignal;
}

export type Connect = (url: URL) => Promise<Connection>;

function encodeRequest({ url, method, fields, body }: Asking): Uint8Array {
  const all = new Headers({ host: url.host, accept: "*/*" });
  for (const [name, value] of fields) if (!HOP_FIELDS.includes(name) && name !== "content-length") all.set(name, value);
  if (body || ["POST", "PUT"].includes(method)) all.set("content-length", String(body?.length ?? 0));
  return encodeHead(`${method} ${url.pathname}${url.search} HTTP/1.1`, [...all, ["connection", "close"]]);
}

async function connectUnlessAborted(connect: Connect, { url, signal }: Asking): Promise<Connection> {
  signal.throwIfAborted();
  const connecting = connect(url);
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason);
    signal.addEventListener("abort", abort);
    void connecting
      .then((connection) => (signal.aborted ? connection.close() : resolve(connection)), reject)
      .finally(() => signal.removeEventListener("abort", abort));
  });
}

async function exchange(connect: Connect, asking: Asking): Promise<Response> {
  const { signal, method, body } = asking;
  const connection = await connectUnlessAborted(connect, asking);
  const close = (): void => {
    signal.removeEventListener("abort", close);
    connection.close();
  };
  const fail = (error: unknown): never => {
    close();
    signal.throwIfAborted();
    throw error instanceof Error && error.name === "HaltError" ? error : new Error(`the guest's answer is broken: ${errorMessage(error)}`);
  };
  signal.addEventListener("abort", close);
  const writer = connection.writable.getWriter();
  // A server may answer without reading the whole request, so only the answer counts.
  for (const part of [encodeRequest(asking), body]) if (part) writer.write(part).catch(() => undefined);
  const reader = new StreamReader(connection.readable);
  let head;
  do head = await readHead(reader, STATUS_LINE).catch(fail);
  while (head.start[1].startsWith("1"));
  const init = { status: Number(head.start[1]), statusText: head.start[2], headers: head.fields };
  // A browser leaves Set-Cookie out of a `Response` that a script makes.
  const respond = (content: BodyInit | null): Response =>
    Object.defineProperty(new Response(content, init), "headers", { value: init.headers });
  if (method === "HEAD" || STATUSES_WITHOUT_BODY.includes(init.status)) return (close(), respond(null));
  const parts = readBody(reader, head, true);
  const stream = new ReadableStream<Uint8Array<ArrayBuffer>>({
    async pull(controller) {
      const { done, value } = await parts.next().catch(fail);
      if (!done) return controller.enqueue(value as Uint8Array<ArrayBuffer>);
      close();
      controller.close();
    },
    cancel: close,
  });
  const encoding = head.fields.get("content-encoding")?.toLowerCase();
  return respond(encoding === "gzip" || encoding === "deflate" ? stream.pipeThrough(new DecompressionStream(encoding)) : stream);
}

/** Follows a redirect only while it stays with the same host. Any other is handed to the caller. */
export async function fetchOver(connect: Connect, request: Request, given?: HeadersInit): Promise<Response> {
  const body = request.method === "GET" || request.method === "HEAD" ? undefined : new Uint8Array(await request.arrayBuffer());
  // A browser leaves fields such as Cookie and Host out of a `Request`.
  const fields = new Headers(request.headers);
  for (const [name, value] of new Headers(given)) fields.set(name, value);
  let asking: Asking = { url: new URL(request.url), method: request.method, fields, body, signal: request.signal };
  if (asking.url.protocol !== "http:") throw new ConfigError(`a guest is fetched from with http:, not with ${asking.url.protocol}`);
  for (let redirects = 0; redirects <= MAX_REDIRECTS; redirects++) {
    const response = await exchange(connect, asking);
    const location = REDIRECTS.includes(response.status) ? response.headers.get("location") : null;
    const url = location !== null && URL.canParse(location, asking.url.href) ? new URL(location, asking.url) : undefined;
    if (request.redirect === "manual" || url?.protocol !== "http:" || url.hostname !== asking.url.hostname) {
      return Object.defineProperties(response, { url: { value: asking.url.href }, redirected: { value: redirects > 0 } });
    }
    await response.body?.cancel();
    if (request.redirect === "error") throw new TypeError("the guest has answered with a redirect");
    const becomesGet = response.status === 303 ? asking.method !== "HEAD" : response.status < 303 && asking.method === "POST";
    if (becomesGet) fields.delete("content-type");
    asking = { ...asking, url, ...(becomesGet && { method: "GET", body: undefined }) };
  }
  throw new TypeError(`the guest has answered with more than ${MAX_REDIRECTS} redirects`);
}
