// The frame that shows a guest's site can load nothing by itself. This script runs first in it, and passes its requests to the page.

export interface SiteRequest {
  url: string;
  method?: string;
  headers?: [string, string][];
  body?: ArrayBuffer;
}

/** A message without a port for the answer asks the page to show its URL. */
export interface SiteAnswer {
  status: number;
  headers: [string, string][];
  body: ArrayBuffer;
}

/** It is sent to the frame as text, so it can use nothing outside of itself. */
export function bridge(): void {
  const page = parent.parent;
  const describe = async (request: Request): Promise<SiteRequest> => {
    const body = request.method === "GET" || request.method === "HEAD" ? undefined : await request.arrayBuffer();
    return { url: request.url, method: request.method, headers: [...request.headers], body };
  };
  const go = async (request: Request): Promise<void> => page.postMessage(await describe(request), "*");
  const ownFetch = fetch;

  window.fetch = async (input, init) => {
    const request = new Request(input, init);
    if (!request.url.startsWith("http:")) return ownFetch(request);
    const { port1, port2 } = new MessageChannel();
    page.postMessage(await describe(request), "*", [port2]);
    const { data } = await new Promise<MessageEvent<SiteAnswer | string>>((resolve) => (port1.onmessage = resolve));
    if (typeof data === "string") throw new TypeError(data);
    return new Response(data.body.byteLength > 0 ? data.body : null, data);
  };

  // An XMLHttpRequest is answered by a real one for a blob, which sends the events and decodes the body.
  window.XMLHttpRequest = class extends XMLHttpRequest {
    #url = "";
    #init: { method: string; headers: [string, string][] } = { method: "GET", headers: [] };

    override open(method: string, url: string | URL): void {
      [this.#url, this.#init] = [String(url), { method, headers: [] }];
    }

    override setRequestHeader(name: string, value: string): void {
      this.#init.headers.push([name, value]);
    }

    override send(body?: XMLHttpRequestBodyInit | null): void {
      const load = async (): Promise<void> => {
        const response = await fetch(this.#url, { ...this.#init, body });
        const url = URL.createObjectURL(await response.blob());
        Object.defineProperty(this, "status", { value: response.status, configurable: true });
        this.addEventListener("loadend", () => URL.revokeObjectURL(url), { once: true });
        super.open("GET", url);
        super.send();
      };
      load().catch(() => this.dispatchEvent(new ProgressEvent("error")));
    }
  };

  addEventListener("click", (event) => {
    const link = (event.target as Element).closest<HTMLAnchorElement>("a[href]");
    if (!link || event.defaultPrevented || !/^https?:/.test(link.href)) return;
    event.preventDefault();
    if (link.getAttribute("href")!.startsWith("#")) location.hash = link.hash;
    else void go(new Request(link.href));
  });

  addEventListener("submit", (event) => {
    if (event.defaultPrevented) return;
    event.preventDefault();
    const form = event.target as HTMLFormElement;
    const attribute = (name: string): string => event.submitter?.getAttribute(`form${name}`) ?? form.getAttribute(name) ?? "";
    const [url, data] = [new URL(attribute("action"), document.baseURI), new FormData(form, event.submitter)];
    const plain = new URLSearchParams([...data].map(([name, value]) => [name, typeof value === "string" ? value : value.name]));
    if (!/^post$/i.test(attribute("method"))) return void go(new Request(Object.assign(url, { search: String(plain) })));
    void go(new Request(url, { method: "POST", body: /multipart/i.test(attribute("enctype")) ? data : plain }));
  });
}
