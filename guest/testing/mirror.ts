import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createCleartextMessage, generateKey, type PrivateKey, sign } from "openpgp";
import { onTestFinished } from "vitest";
import { sha256 } from "../cache.ts";

export function scratchFolder() {
  const folder = mkdtempSync(join(tmpdir(), "tabvisor-guest-"));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

export async function newKey(options = {}): Promise<PrivateKey> {
  return (await generateKey({ userIDs: { name: "A mirror" }, format: "object", ...options })).privateKey;
}

/** It signs every mirror of these tests. */
export const MIRROR_KEY = await newKey();

export async function signed(text: string, signingKeys = [MIRROR_KEY], date?: Date): Promise<Buffer> {
  return Buffer.from(await sign({ message: await createCleartextMessage({ text }), signingKeys, date }));
}

/** The package debian-archive-keyring, with these keys in it. */
export function keyringPackage(keys: PrivateKey[]): Buffer {
  const folder = scratchFolder();
  mkdirSync(join(folder, "usr/share/keyrings"), { recursive: true });
  writeFileSync(join(folder, "usr/share/keyrings/archive.gpg"), Buffer.concat(keys.map((key) => key.toPublic().write())));
  execFileSync("sh", ["-c", "tar cJf data.tar.xz ./usr && ar rc keys.deb data.tar.xz"], { cwd: folder });
  return readFileSync(join(folder, "keys.deb"));
}

/** A Debian mirror on the loopback address, whose packages hold their own name and version. `releases` has the text that was signed. */
export async function startMirror(suites: Record<string, [name: string, version: string, depends?: string][]>) {
  const releases: Record<string, string> = {};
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
    releases[suite] = `Origin: Debian\nCodename: ${suite}\nSHA256:\n ${sha256(index)} ${index.length} ${path}\n`;
    files.set(`/dists/${suite}/InRelease`, await signed(releases[suite]));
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
  return { url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`, files, releases, requests, state };
}
