import { readFileSync, utimesSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { Cache } from "../cache.ts";
import { resolvePackages } from "../inputs.ts";
import { scratchFolder, startMirror } from "../testing/mirror.ts";
import { Archive } from "./archive.ts";
import { readAptConfig } from "./config.ts";

const SUITES = {
  bookworm: [
    ["linux-image-cloud-amd64", "6.1.9-1", "linux-image-6.1.0-9 (= 6.1.9-1)"],
    ["linux-image-6.1.0-9", "6.1.9-1"],
    ["busybox-static", "1:1.35.0-4"],
    ["hyperv-daemons", "6.1.9-1"],
    ["tcc", "0.9.27"],
    ["libc6", "2.36-9"],
    ["ovmf", "2022.11-6"],
    ["shim-signed", "1.51"],
    ["grub-efi-amd64-signed", "1+2.06"],
  ],
  "bookworm-security": [
    ["linux-image-cloud-amd64", "6.1.10-1", "linux-image-6.1.0-10 (= 6.1.10-1)"],
    ["linux-image-6.1.0-10", "6.1.10-1"],
  ],
};

function archiveOf(mirror, folder = scratchFolder()) {
  return new Archive(readAptConfig({ TABVISOR_DEBIAN_MIRROR: mirror }, folder), new Cache(folder), () => {});
}

test("the newest kernel of any suite is chosen, and a missing suite is passed over", async () => {
  const archive = archiveOf((await startMirror(SUITES)).url);
  const { kernel } = await resolvePackages(archive, false);
  expect(kernel).toMatchObject({ name: "linux-image-6.1.0-10", version: "6.1.10-1", suite: "bookworm-security" });
  expect(readFileSync(await archive.fetch(kernel), "utf8")).toBe("linux-image-6.1.0-10 6.1.10-1");
});

test.each(["/pool/tcc_0.9.27.deb", "/dists/bookworm/main/binary-amd64/Packages.xz"])(
  "%s is refused when its hash is wrong",
  async (path) => {
    const mirror = await startMirror(SUITES);
    mirror.files.set(path, Buffer.from("something else"));
    await expect(resolvePackages(archiveOf(mirror.url), false)).rejects.toThrow(`${path} does not have the hash`);
  },
);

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
  utimesSync(join(folder, "bookworm.json"), 0, 0);
  mirror.files.clear();
  expect(await resolvePackages(archiveOf(mirror.url, folder), false)).toEqual(packages);
  await expect(resolvePackages(archiveOf(mirror.url, folder), true)).rejects.toThrow("HTTP status 404");
});

test("a passing failure is tried again, and a mirror that lacks a file gives way to the next", async () => {
  const [empty, full] = [await startMirror({}), await startMirror(SUITES)];
  full.state.failures = 1;
  expect((await resolvePackages(archiveOf(`${empty.url} ${full.url}`), false)).libc.version).toBe("2.36-9");
});

test("with no mirror, the error says what to set", async () => {
  await expect(resolvePackages(archiveOf(""), false)).rejects.toThrow("set TABVISOR_DEBIAN_MIRROR");
});

test("a mirror's password stays out of errors", async () => {
  const { url } = await startMirror({});
  const failure = resolvePackages(archiveOf(url.replace("//", "//user:secret@")), false);
  await expect(failure).rejects.toThrow(`cannot fetch ${url}/dists/bookworm/InRelease`);
});
