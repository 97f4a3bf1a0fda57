import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { sha256 } from "../cache.ts";

export function scratchFolder() {
  const folder = mkdtempSync(join(tmpdir(), "tabvisor-guest-"));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** A Debian mirror on the loopback address, whose packages hold their own name and version. */
export async function startMirror(suites: Record<string, [name: string, version: string, depends?: string][]>) {
  const files = new Map<string, Buffer>();
  for (const [suite, packages] of Object.entries(suites)) {
    const stanzas = packages.map(([name, version, depends = ""]) => {
      const filename = `pool/${name}_${version}.deb`;
      files.set(`/${filename}`, Buffer.from(`${name} ${version}`));
      const hash = sha256(`${name} ${version}`);
      return `Package: ${name}\nVersion: ${version}\nDepends: ${depends}\nFilename: ${filename}\nSHA256: ${hash}\n`;
    });
    const index = execFileSync("xz", { input: stanzas.join("\n") });
    const path = "main/binary-amd64/Packages.xz";
    files.set(`/dists/${suite}/${path}`, index);
    const release = `Origin: Debian\nSHA256:\n ${sha256(index)} ${index.length} ${path}\n`;
    files.set(`/dists/${suite}/InRelease`, Buffer.from(release));
  }
  const requests: string[] = [];
  const state = { failures: 0 };
  const server = createServer(({ url = "" }, response) => {
    requests.push(url);
    if (state.failures-- > 0) response.writeHead(503).end();
    else response.writeHead(files.has(url) ? 200 : 404).end(files.get(url));
  }).listen(0, "127.0.0.1");
  await once(server, "listening");
  onTestFinished(() => void server.close());
  return { url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`, files, requests, state };
}
