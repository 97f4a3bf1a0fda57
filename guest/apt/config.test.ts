import { mkdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { scratchFolder } from "../testing/mirror.ts";
import { readAptConfig } from "./config.ts";
import { compareVersions, licensesOf } from "./control.ts";

function configOf(files, env = {}) {
  const folder = scratchFolder();
  for (const [path, text] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, path)), { recursive: true });
    writeFileSync(join(folder, path), text);
  }
  return readAptConfig(env, folder);
}

test("mirrors come from both forms of apt's sources", () => {
  const { mirrors } = configOf({
    "sources.list": [
      "# deb http://commented.example/debian bookworm main",
      "deb-src http://source.example/debian bookworm main",
      "deb [arch=amd64] http://one.example/debian/ bookworm contrib main # a note",
      "deb http://ubuntu.example/ubuntu noble main",
      "deb cdrom:[Debian]/ bookworm main",
    ].join("\r\n"),
    "sources.list.d/a.sources": [
      "\uFEFFTypes: deb deb-src\nURIs: http://two.example/security\nSuites: trixie-security\nComponents: main\n",
      "Types: deb\nEnabled: no\nURIs: http://off.example\nSuites: bookworm\nComponents: main\n",
    ].join("\n"),
  });
  expect(mirrors.map(({ url, holds }) => [url, holds])).toEqual([
    ["http://one.example/debian", "main"],
    ["http://two.example/security", "security"],
  ]);
});

test("TABVISOR_DEBIAN_MIRROR replaces them, and must be a web address", () => {
  const files = { "sources.list": "deb http://one.example/debian bookworm main" };
  const { mirrors } = configOf(files, { TABVISOR_DEBIAN_MIRROR: " https://mine.example/debian/ " });
  expect(mirrors).toMatchObject([{ url: "https://mine.example/debian", holds: "either" }]);
  expect(() => configOf(files, { TABVISOR_DEBIAN_MIRROR: "mine.example" })).toThrow("http or https URLs");
});

test("apt's proxies come before the environment's", () => {
  const files = {
    "apt.conf.d/10proxy": 'Acquire::http { Proxy "http://apt.example:3142"; Proxy::near.example "DIRECT"; };',
    "apt.conf.d/20proxy.bak": 'Acquire::http::Proxy "http://stale.example";',
  };
  const env = { http_proxy: "http://env.example", no_proxy: ".exempt.example" };
  expect(configOf(files, env).proxyFor("http://far.example/")).toBe("http://apt.example:3142");
  expect(configOf(files, env).proxyFor("http://near.example/")).toBeUndefined();
  expect(configOf({}, env).proxyFor("http://far.example/")).toBe("http://env.example");
  expect(configOf({}, env).proxyFor("http://a.exempt.example/")).toBeUndefined();
});

test("versions sort as dpkg sorts them", () => {
  const ordered = ["1.0~rc1", "1.0", "1.0-1", "1.0-1+b1", "1.0-1+deb12u2", "1.0-1+deb12u10", "1.0a", "1.9", "1.10", "1:0.1"];
  expect(ordered.toReversed().sort(compareVersions)).toEqual(ordered);
});

test("licences are read from both styles of copyright file", () => {
  expect(licensesOf("Format: x\n\nLicense: MIT\n text\n\nLicense: GPL-2+\n\nLicense: MIT\n")).toEqual(["GPL-2+", "MIT"]);
  expect(licensesOf("See /usr/share/common-licenses/GPL-2.")).toEqual(["GPL-2"]);
});
