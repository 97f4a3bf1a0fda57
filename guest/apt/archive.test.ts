import { mkdirSync, readFileSync, utimesSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { Cache } from "../cache.ts";
import { PACKAGE_NAMES, resolvePackages } from "../inputs.ts";
import { keyringPackage, MIRROR_KEY, newKey, scratchFolder, signed, startMirror } from "../testing/mirror.ts";
import { Archive } from "./archive.ts";
import { readAptConfig } from "./config.ts";

const SUITES = {
  trixie: [
    ["linux-image-cloud-amd64", "6.1.9-1", "linux-image-6.1.0-9 (= 6.1.9-1)"],
    ["linux-image-6.1.0-9", "6.1.9-1"],
    ["debian-archive-keyring", "2023.3"],
    ...Object.values(PACKAGE_NAMES).map((name) => [name, "0.9.27"]),
  ],
  forky: [
    ["ovmf-generic", "2026.08-2"],
    ["libc6", "2.43-1"],
  ],
  "trixie-security": [
    ["linux-image-cloud-amd64", "6.1.10-1", "linux-image-6.1.0-10 (= 6.1.10-1)"],
    ["linux-image-6.1.0-10", "6.1.10-1"],
  ],
};

const PUBLIC_KEY = MIRROR_KEY.toPublic();

function archiveOf(mirror, folder = scratchFolder()) {
  writeFileSync(join(folder, "mirror.asc"), PUBLIC_KEY.armor());
  const env = { TABVISOR_DEBIAN_MIRROR: mirror, TABVISOR_DEBIAN_KEYRING: join(folder, "mirror.asc") };
  return new Archive(readAptConfig(env, join(folder, "etc/apt")), new Cache(folder), () => {});
}

/** On a system whose folder of apt has these files and no others. `pinned` stands for the fingerprints of Debian's keys. */
function resolveOn(files, env, pinned = []) {
  const folder = scratchFolder();
  const apt = join(folder, "etc/apt");
  for (const [path, content] of Object.entries(files)) {
    mkdirSync(dirname(join(apt, path)), { recursive: true });
    writeFileSync(join(apt, path), typeof content === "string" ? content.replaceAll("APT", apt) : content);
  }
  return resolvePackages(new Archive({ ...readAptConfig(env, apt), pinned }, new Cache(folder), () => {}), false);
}

test("the newest kernel of any suite is chosen, and a missing suite is passed over", async () => {
  const archive = archiveOf((await startMirror(SUITES)).url);
  const { kernel } = await resolvePackages(archive, false);
  expect(kernel).toMatchObject({ name: "linux-image-6.1.0-10", version: "6.1.10-1", suite: "trixie-security" });
  expect(readFileSync(await archive.fetch(kernel), "utf8")).toBe("linux-image-6.1.0-10 6.1.10-1");
});

test.each(["/pool/tcc_0.9.27.deb", "/dists/trixie/main/binary-amd64/Packages.xz"])("%s is refused when its hash is wrong", async (path) => {
  const mirror = await startMirror(SUITES);
  mirror.files.set(path, Buffer.from("something else"));
  await expect(resolvePackages(archiveOf(mirror.url), false)).rejects.toThrow(`${path} does not have the hash`);
});

test("a second build asks the mirror for nothing, unless a cached file is damaged", async () => {
  const [mirror, folder] = [await startMirror(SUITES), scratchFolder()];
  await resolvePackages(archiveOf(mirror.url, folder), false);
  mirror.requests.length = 0;
  const archive = archiveOf(mirror.url, folder);
  const { tcc } = await resolvePackages(archive, false);
  const path = await archive.fetch(tcc);
  expect(mirror.requests).toEqual([]);
  writeFileSync(path, "damaged");
  expect(readFileSync(await archive.fetch(tcc), "utf8")).toBe("tcc 0.9.27");
});

test("old versions serve while the mirror is gone, but not for an update", async () => {
  const [mirror, folder] = [await startMirror(SUITES), scratchFolder()];
  const packages = await resolvePackages(archiveOf(mirror.url, folder), false);
  utimesSync(join(folder, "trixie-signed.json"), 0, 0);
  mirror.files.clear();
  expect(await resolvePackages(archiveOf(mirror.url, folder), false)).toEqual(packages);
  await expect(resolvePackages(archiveOf(mirror.url, folder), true)).rejects.toThrow("HTTP status 404");
});

test("a passing failure is tried again, and a mirror that lacks a file gives way to the next", async () => {
  const [empty, full] = [await startMirror({}), await startMirror(SUITES)];
  full.state.failures = 1;
  expect((await resolvePackages(archiveOf(`${empty.url} ${full.url}`), false)).libc.version).toBe("0.9.27");
});

test("with no mirror, the error says what to set", async () => {
  await expect(resolvePackages(archiveOf(""), false)).rejects.toThrow("set TABVISOR_DEBIAN_MIRROR");
});

test("a mirror's password stays out of errors", async () => {
  const { url } = await startMirror({});
  const failure = resolvePackages(archiveOf(url.replace("//", "//user:secret@")), false);
  await expect(failure).rejects.toThrow(`cannot fetch ${url}/dists/trixie/InRelease`);
});

test("only Secure Boot's keys come from testing, and a mirror without it is named", async () => {
  const packages = await resolvePackages(archiveOf((await startMirror(SUITES)).url), false);
  expect(packages).toMatchObject({ ovmf: { name: "ovmf-generic", suite: "forky" }, libc: { suite: "trixie" } });
  const partial = await startMirror({ trixie: SUITES.trixie });
  await expect(resolvePackages(archiveOf(partial.url), false)).rejects.toThrow(/forky.InRelease: HTTP status 404.*TABVISOR_DEBIAN_MIRROR/);
});

const EXPIRED = "Valid-Until: Mon, 01 Jan 2024 00:00:00 UTC\n";

test.each([
  ["is not signed", async (text) => Buffer.from(text), "it is not a signed file"],
  ["is signed by a stranger", async (text) => signed(text, [await newKey()]), "no good signature"],
  ["was changed", async (text) => Buffer.from(`${await signed(text)}`.replace("Origin:", "Label: changed\nOrigin:")), "no good signature"],
  ["is another suite's", (text) => signed(text.replace(/Codename: .*/, "Codename: buster")), "it is for buster"],
  ["has expired", (text) => signed(EXPIRED + text), "it expired on Mon, 01 Jan 2024"],
])("an InRelease that %s is refused, in any suite", async (_, forge, message) => {
  for (const suite of Object.keys(SUITES)) {
    const mirror = await startMirror(SUITES);
    mirror.files.set("/pool/debian-archive-keyring_2023.3.deb", keyringPackage([]));
    mirror.files.set(`/dists/${suite}/InRelease`, await forge(mirror.releases[suite]));
    await expect(resolvePackages(archiveOf(mirror.url), false)).rejects.toThrow(new RegExp(`${suite}/InRelease: .*${message}`));
  }
});

test("text around the signed part is not read", async () => {
  const mirror = await startMirror(SUITES);
  const forged = `Origin: Debian\nCodename: trixie\nSHA256:\n ${"0".repeat(64)} 1 main/binary-amd64/Packages.xz\n\n`;
  mirror.files.set("/dists/trixie/InRelease", Buffer.from(`${forged}${await signed(mirror.releases.trixie)}\n${forged}`));
  expect((await archiveOf(mirror.url).findSuite("trixie")).indexHash).toBe(/^ (\w+)/m.exec(mirror.releases.trixie)[1]);
});

test("a system without apt takes the keys from the mirror, but only those whose fingerprints are pinned", async () => {
  const [mirror, other] = [await startMirror(SUITES), await newKey()];
  mirror.files.set("/pool/debian-archive-keyring_2023.3.deb", keyringPackage([other, MIRROR_KEY]));
  const env = { TABVISOR_DEBIAN_MIRROR: mirror.url };
  expect((await resolveOn({}, env, [MIRROR_KEY.getFingerprint()])).tcc.version).toBe("0.9.27");
  await expect(resolveOn({}, env, [other.getFingerprint()])).rejects.toThrow("no good signature");
});

test("apt's own sources are checked with the keys that apt has for them", async () => {
  const { url } = await startMirror(SUITES);
  const line = (options) => ({ "sources.list": `deb [${options}] ${url} trixie main` });
  const global = { "trusted.gpg.d/mirror.gpg": PUBLIC_KEY.write() };
  const inline = PUBLIC_KEY.armor()
    .trim()
    .split("\n")
    .map((each) => ` ${each || "."}`)
    .join("\n");
  for (const files of [
    { ...line("arch=amd64"), ...global },
    { ...line(`signed-by=${MIRROR_KEY.getFingerprint().toUpperCase()}`), ...global },
    { ...line("signed-by=APT/keyrings/mirror.asc"), "keyrings/mirror.asc": PUBLIC_KEY.armor() },
    { "sources.list.d/a.sources": `Types: deb\nURIs: ${url}\nSuites: trixie\nComponents: main\nSigned-By:\n${inline}\n` },
  ]) {
    expect((await resolveOn(files, {})).tcc.version).toBe("0.9.27");
  }
  for (const files of [line("trusted=yes"), { ...line(`signed-by=${"A".repeat(40)}`), ...global }]) {
    await expect(resolveOn(files, {})).rejects.toThrow("no key of this system has signed it");
  }
});

test("an expired index is accepted where apt would accept it, and for testing if it is recent enough", async () => {
  const mirror = await startMirror(SUITES);
  mirror.files.set("/dists/forky/InRelease", await signed(`Date: Fri, 30 Oct 2026 08:08:01 UTC\n${EXPIRED}${mirror.releases.forky}`));
  expect((await resolvePackages(archiveOf(mirror.url), false)).ovmf.suite).toBe("forky");
  mirror.files.set("/dists/trixie/InRelease", await signed(EXPIRED + mirror.releases.trixie));
  const files = { "sources.list": `deb ${mirror.url} trixie main`, "trusted.gpg": PUBLIC_KEY.write() };
  await expect(resolveOn(files, {})).rejects.toThrow("it expired");
  expect((await resolveOn({ ...files, "apt.conf": 'Acquire::Check-Valid-Until "false";' }, {})).tcc.version).toBe("0.9.27");
});
