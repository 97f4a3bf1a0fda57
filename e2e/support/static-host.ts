import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { extname, join } from "node:path";

const TYPES = { ".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml" };

/** The plainest of hosts: no ranges, no compression, no caching, and only the given headers. */
export async function staticHost(folder, { base = "/", headers = {}, replace = {} } = {}) {
  const host = { url: "", bytesSent: 0, requests: [] };
  const server = createServer(async (request, response) => {
    const { pathname } = new URL(request.url, host.url);
    host.requests.push(pathname);
    const path = pathname.slice(base.length) || "index.html";
    const body = pathname.startsWith(base) && (replace[path] ?? (await readFile(join(folder, path)).catch(() => undefined)));
    if (!body) return response.writeHead(404).end();
    host.bytesSent += body.length;
    response
      .writeHead(200, { ...headers, "Content-Type": TYPES[extname(path)] ?? "application/octet-stream", "Cache-Control": "no-store" })
      .end(body);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  host.url = `http://127.0.0.1:${server.address().port}${base}`;
  return Object.assign(host, { close: () => (server.close(), server.closeAllConnections()) });
}
