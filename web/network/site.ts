// Loads a page of the guest's site, and makes one document of it that needs nothing else.
//
// A frame with no origin is out of a service worker's reach, so the scripts, styles and images are put into the document as data. The
// document then goes into a second frame inside the sandboxed one. Its policy keeps the site from loading anything, and the outer frame's
// keeps it from navigating, so the frame is no way out for the guest.
import { formatSize, MiB } from "../../src/base/size.ts";
import type { Machine } from "../../src/index.ts";
import { bridge, type SiteAnswer, type SiteRequest } from "./site-bridge.ts";

const MAX_BYTES = 32 * MiB;
const MAX_FILES = 200;
const MAX_COOKIES = 50;
const OWN_NAMES = ["guest", "localhost", "127.0.0.1"];
const POLICY = "default-src data: blob: 'unsafe-inline' 'unsafe-eval'; frame-src 'none'; object-src 'none'; form-action 'none'";
const URL_IN_STYLE = /url\(\s*(["']?)([^"')]+)\1\s*\)|@import\s+(["'])([^"']+)\3/g;
const RELATIVE_IMPORT = /(\bfrom\s*|\bimport\s*\(?\s*)(["'`])(\.{0,2}\/[^"'`$]*)\2/g;
const MAX_IMPORT_DEPTH = 4;

/** What is left of the limits of one page, or of one request that its scripts make. */
interface Budget {
  bytes: number;
  files: number;
}

function dataUrlOf(blob: Blob): Promise<string> {
  const reader = new FileReader();
  reader.readAsDataURL(blob);
  return new Promise((resolve) => (reader.onload = () => resolve(String(reader.result))));
}

async function textOf(blob: Blob): Promise<string> {
  return new TextDecoder(/charset=([\w-]+)/.exec(blob.type)?.[1]).decode(await blob.arrayBuffer());
}

async function replaceEach(text: string, pattern: RegExp, replace: (match: string[]) => Promise<string>): Promise<string> {
  const replacements = await Promise.all(Array.from(text.matchAll(pattern), replace));
  return text.replace(pattern, () => replacements.shift()!);
}

export class Site {
  readonly #vm: Machine;
  readonly #signal: AbortSignal;
  readonly #names: readonly string[];
  /** The site's cookies last as long as this object, and are sent with every request. */
  readonly #cookies = new Map<string, string>();

  /** `addresses` are the guest's own, which its links may name. */
  constructor(vm: Machine, addresses: readonly string[], signal: AbortSignal) {
    this.#vm = vm;
    this.#signal = signal;
    this.#names = [...OWN_NAMES, ...addresses];
  }

  /** Answers a request of the site's scripts. */
  async answer(request: SiteRequest): Promise<SiteAnswer> {
    const { response, blob } = await this.#load(request, { bytes: MAX_BYTES, files: MAX_FILES });
    return { status: response.status, headers: [...response.headers], body: await blob.arrayBuffer() };
  }

  /** Gives the URL at which the page was found, and the content of the outer frame. */
  async open(request: SiteRequest): Promise<{ url: string; framed: string }> {
    const budget = { bytes: MAX_BYTES, files: MAX_FILES };
    const { response, blob } = await this.#load(request, budget);
    const page = await this.#documentOf(blob);
    const base = URL.parse(page.querySelector("base[href]")?.getAttribute("href") ?? "", response.url)?.href ?? response.url;
    await this.#embed(page, base, budget);
    const created = (tag: string, properties: object): Element => Object.assign(page.createElement(tag), properties);
    page.head.prepend(created("base", { href: base }), created("script", { text: `(${bridge})()` }));
    const inner = created("iframe", { srcdoc: `${page.doctype ? "<!doctype html>" : ""}${page.documentElement.outerHTML}`, title: "Site" });
    const style = "<style>html, body, iframe { display: block; width: 100%; height: 100%; margin: 0; border: 0 }</style>";
    return {
      url: response.url,
      framed: `<!doctype html><meta http-equiv="Content-Security-Policy" content="${POLICY}">${style}${inner.outerHTML}`,
    };
  }

  /** Redirects are followed here, because each may set a cookie. */
  async #load({ url, ...init }: SiteRequest, budget: Budget): Promise<{ response: Response; blob: Blob }> {
    const { protocol, hostname } = new URL(url);
    if (protocol !== "http:" || !this.#names.includes(hostname)) throw new Error(`${protocol}//${hostname} is not the guest's site`);
    if (budget.files-- <= 0) throw new Error(`a page of the guest's may have ${MAX_FILES} files`);
    const cookies = [...this.#cookies.values()].join("; ");
    const headers = [...(init.headers ?? []), ...(cookies ? [["cookie", cookies] as [string, string]] : [])];
    const response = await this.#vm.net.fetch(url, {
      method: init.method,
      body: init.body,
      headers,
      redirect: "manual",
      signal: this.#signal,
    });
    for (const [pair = ""] of response.headers.getSetCookie().map((line) => line.split(";"))) {
      if (this.#cookies.size < MAX_COOKIES) this.#cookies.set(pair.split("=")[0]!, pair);
    }
    const location = response.status >= 300 && response.status < 400 ? response.headers.get("location") : null;
    if (location !== null) {
      await response.body?.cancel();
      return this.#load({ ...(response.status >= 307 && init), url: new URL(location, url).href }, budget);
    }
    const counting = new TransformStream<Uint8Array, Uint8Array>({
      transform(bytes, controller) {
        if ((budget.bytes -= bytes.length) < 0) throw new Error(`a page of the guest's may have ${formatSize(MAX_BYTES)}`);
        controller.enqueue(bytes);
      },
    });
    const parts: Uint8Array<ArrayBuffer>[] = [];
    await response.body
      ?.pipeThrough(counting)
      .pipeTo(new WritableStream({ write: (bytes) => void parts.push(bytes as Uint8Array<ArrayBuffer>) }));
    return { response, blob: new Blob(parts, { type: response.headers.get("content-type") ?? "" }) };
  }

  /** A parsed document is inert: it runs no script, and loads nothing. */
  async #documentOf(blob: Blob): Promise<Document> {
    const isHtml = blob.type === "" || blob.type.includes("html");
    const page = new DOMParser().parseFromString(isHtml ? await textOf(blob) : "<!doctype html>", "text/html");
    if (blob.type.startsWith("image/")) page.body.append(Object.assign(page.createElement("img"), { src: await dataUrlOf(blob) }));
    else if (!isHtml) page.body.append(Object.assign(page.createElement("pre"), { textContent: await textOf(blob) }));
    return page;
  }

  async #embed(page: Document, base: string, budget: Budget): Promise<void> {
    const files = new Map<string, Promise<string>>();
    /** A file that cannot be loaded keeps its URL, and so fails in the frame as it would on the web. */
    const embed = (link: string, from: string, kind: "style" | "script" | "other", depth = 0): Promise<string> => {
      const url = URL.parse(link, from)?.href;
      if (url === undefined || link.startsWith("#") || !url.startsWith("http:") || depth > MAX_IMPORT_DEPTH) return Promise.resolve(link);
      const load = async (): Promise<string> => {
        const { response, blob } = await this.#load({ url }, budget);
        if (!response.ok) return url;
        if (kind === "other" && !blob.type.includes("css")) return dataUrlOf(blob);
        const text = await (kind === "script" ? script : style)(await textOf(blob), response.url, depth + 1);
        return dataUrlOf(new Blob([text], { type: `text/${kind === "script" ? "javascript" : "css"};charset=utf-8` }));
      };
      // The depth is part of the key, so that files which import each other do not wait for each other.
      const key = `${depth} ${url}`;
      if (!files.has(key))
        files.set(
          key,
          load().catch(() => url),
        );
      return files.get(key)!;
    };
    const style = (text: string, from: string, depth = 0): Promise<string> =>
      replaceEach(text, URL_IN_STYLE, async ([whole, , link, , imported]) => {
        if (link?.startsWith("data:")) return whole!;
        return link ? `url("${await embed(link, from, "other", depth)}")` : `@import "${await embed(imported!, from, "style", depth)}"`;
      });
    const script = (text: string, from: string, depth = 0): Promise<string> =>
      replaceEach(
        text,
        RELATIVE_IMPORT,
        async ([, start, quote, link]) => start! + quote + (await embed(link!, from, "script", depth)) + quote,
      );

    for (const unwanted of page.querySelectorAll("base, meta[http-equiv], link:not([rel~=stylesheet i]), picture source"))
      unwanted.remove();
    for (const element of page.querySelectorAll("[srcset], [integrity]"))
      for (const name of ["srcset", "integrity"]) element.removeAttribute(name);
    const each = (selector: string, change: (element: Element) => Promise<unknown>): Promise<unknown>[] =>
      Array.from(page.querySelectorAll(selector), change);
    const attribute = (selector: string, name: string, change: (value: string) => Promise<string>): Promise<unknown>[] =>
      each(`:is(${selector})[${name}]`, async (element) => element.setAttribute(name, await change(element.getAttribute(name)!)));
    await Promise.all([
      ...attribute("img, source, video, audio, input", "src", (link) => embed(link, base, "other")),
      ...attribute("script", "src", (link) => embed(link, base, "script")),
      ...attribute("link", "href", (link) => embed(link, base, "style")),
      ...attribute("*", "style", (text) => style(text, base)),
      ...each("style", async (element) => (element.textContent = await style(element.textContent, base))),
      ...each("script[type=module]:not([src])", async (element) => (element.textContent = await script(element.textContent, base))),
    ]);
  }
}
