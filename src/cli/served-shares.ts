import { createHash } from "node:crypto";
import { realpath, stat } from "node:fs/promises";
import type { IncomingMessage } from "node:http";
import { KiB } from "../base/size.ts";
import { openVolume } from "../volume/open.ts";
import { explainingEndings, parseShares, SERVED, type ShareConfig } from "../devices/shares/options.ts";
import { CLIENT_HEADER, decodeMessage, encodeMessage } from "../volume/http.ts";
import { MAX_TRANSFER, type VolumeCall, VolumeServer } from "../volume/remote.ts";
import type { Volume } from "../volume/volume.ts";
import type { Route, SiteServer } from "./server.ts";

const MAX_BODY = MAX_TRANSFER + 128 * KiB;
/** A page does not say when it is closed. So its open files are closed once this many other pages have called since. */
const MAX_CLIENTS = 16;

async function readBody(request: IncomingMessage): Promise<Buffer | undefined> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of request as AsyncIterable<Buffer>) {
    if ((size += chunk.length) > MAX_BODY) return undefined;
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

function volumeRoute(volume: Volume): Route {
  /** The clients, ordered by their last call, with the most recent last. */
  const clients = new Map<string, VolumeServer>();
  return async (request, response) => {
    // Another site's page cannot send this header, because the server never allows it in a CORS preflight.
    const id = request.headers[CLIENT_HEADER];
    const body = typeof id === "string" && (await readBody(request));
    if (!body) return void response.writeHead(400).end();
    const client = clients.get(id) ?? new VolumeServer(volume);
    clients.delete(id);
    clients.set(id, client);
    for (const [oldId, old] of [...clients].slice(0, -MAX_CLIENTS)) {
      clients.delete(oldId);
      await old.close();
    }
    const answer = await client.answer(decodeMessage(body) as VolumeCall);
    response.writeHead(200, { "Content-Type": "application/octet-stream" }).end(encodeMessage(answer));
  };
}

/**
 * The path is the same after a restart, so that the page's snapshots find their folder again. It differs for another folder or
 * other rights, and the inode number makes it hard to guess for the author of a link.
 */
async function pathOfFolder(folder: string, tag: string, options: object): Promise<string> {
  const facts = [await realpath(folder), `${(await stat(folder, { bigint: true })).ino}`, tag, options];
  return `shares/${createHash("sha256").update(JSON.stringify(facts)).digest("hex").slice(0, 32)}`;
}

/** Serves the shares that are folders of this computer, and gives the list with URLs in their place. */
export async function serveShares(server: SiteServer, inputs: readonly unknown[]): Promise<ShareConfig[]> {
  const shares = parseShares(inputs);
  for (const share of shares) {
    const { source, tag, ...options } = share;
    if (typeof source !== "string" || /^(mem|opfs):/.test(source)) continue;
    const route = volumeRoute(await openVolume(source, options).catch(explainingEndings(source)));
    const path = await pathOfFolder(source, tag, options);
    server.addPost(`/${path}`, route);
    share.source = SERVED + path;
  }
  return shares;
}
