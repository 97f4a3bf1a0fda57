import { gzipSync } from "node:zlib";
import { afterEach, beforeEach, expect, test } from "vitest";
import { GiB, KiB, MiB } from "../../base/size.ts";
import { readBytes } from "../byte-source.ts";
import { noise, readDisk } from "../testing/fakes.ts";
import { open, scratchFolder, using } from "../testing/files.ts";
import { RangeServer } from "../testing/range-server.ts";
import { openHttpSource } from "./http-source.ts";

const CONTENT = noise(8 * MiB);
const QUICK = { delaysMs: [1, 1], stallMs: 60_000, restMs: 0 };
const path = scratchFolder();

let server: RangeServer;
beforeEach(async () => void (server = await RangeServer.start({ disk: CONTENT })));
afterEach(() => server.close());

async function expectContent(source, offset = 3 * MiB + 100, length = 300 * KiB) {
  expect(source.size).toBe(CONTENT.length);
  expect(CONTENT.subarray(offset, offset + length).equals(await readBytes(source, offset, length))).toBe(true);
}

test("scattered reads of a 20 GiB image cost only their blocks", async () => {
  server.files.set("huge", { length: 20 * GiB, subarray: (start, end) => Buffer.alloc(end - start, start / GiB) });
  await using(server.url("huge"), async (disk) => {
    expect(disk.readOnly).toBe(true);
    for (const at of [19, 5, 11]) expect(await readDisk(disk, at * GiB, 4096)).toEqual(Buffer.alloc(4096, at));
  });
  expect(server.bytesSent).toBe(5 * 64 * KiB);
});

test("sequential reads are fetched ahead in few requests, and nothing twice", async () => {
  const source = await openHttpSource(server.url("disk"));
  for (let offset = 0; offset < CONTENT.length; offset += 16 * KiB) await expectContent(source, offset, 16 * KiB);
  expect(server.requests).toBeLessThan(20);
  expect(server.bytesSent).toBe(CONTENT.length);
});

test("many reads at once all get their own bytes", async () => {
  const source = await openHttpSource(server.url("disk"));
  await Promise.all(Array.from({ length: 60 }, (_, index) => expectContent(source, (index * 777_777) % (7 * MiB))));
});

test("a busy server, a dropped connection and a cut reply are tried again", async () => {
  const source = await openHttpSource(server.url("disk"), { ...QUICK, delaysMs: [1, 1, 1] });
  const failures = [
    (response) => response.writeHead(503).end(),
    (response) => response.destroy(),
    (response, request) => server.sendRange(request, response, { encode: (bytes) => bytes.subarray(1) }),
  ];
  server.intercept = (request, response) => failures.length > 0 && failures.shift()!(response, request);
  await expectContent(source);
  expect(failures).toEqual([]);
});

test("a server that is down fails the read, and serves it once it is back", async () => {
  const source = await openHttpSource(server.url("disk"), QUICK);
  server.intercept = (_, response) => response.destroy();
  await expect(expectContent(source)).rejects.toThrow(/^cannot read http:.*\/disk: /);
  server.intercept = undefined;
  await expectContent(source);
});

test("just after a failure, the server is left alone", async () => {
  const source = await openHttpSource(server.url("disk"), { ...QUICK, restMs: 3_600_000 });
  server.intercept = (_, response) => response.writeHead(500).end();
  for (const offset of [MiB, 2 * MiB]) await expect(expectContent(source, offset)).rejects.toThrow(/answered 500/);
  expect(server.requests).toBe(1 + 3);
});

test("a server that says nothing is given up on", async () => {
  server.intercept = () => true;
  await expect(openHttpSource(server.url("disk"), { ...QUICK, stallMs: 50 })).rejects.toThrow(/does not answer/);
});

test("a missing file and an empty one are errors at once", async () => {
  await expect(open(server.url("other"))).rejects.toThrow(/cannot open .*other: the server answered 404/);
  expect(server.requests).toBe(1);
  server.files.set("empty", Buffer.alloc(0));
  await expect(open(server.url("empty"))).rejects.toThrow(/is empty/);
});

test.each([
  ["ignores Range", (_, response) => response.end(CONTENT)],
  ["compresses the whole file", (_, response) => response.setHeader("Content-Encoding", "gzip").end(gzipSync(CONTENT, { level: 0 }))],
])("a server that %s is asked once", async (_, intercept) => {
  server.intercept = intercept;
  await expectContent(await openHttpSource(server.url("disk")));
  expect(server.requests).toBe(1);
});

test.each([
  [
    "compresses each range",
    (request, response) => server.sendRange(request, response.setHeader("Content-Encoding", "gzip"), { encode: gzipSync }),
  ],
  ["sends less than was asked for", (request, response) => server.sendRange(request, response, { most: 50_000 })],
  ["stops sending ranges", (_, response) => server.requests > 1 && response.end(CONTENT)],
])("a server that %s gives the same bytes", async (_, intercept) => {
  server.intercept = intercept;
  await expectContent(await openHttpSource(server.url("disk")));
});

test("ranges of a compressed file are not taken for the file's", async () => {
  const packed = gzipSync(CONTENT, { level: 0 });
  server.files.set("disk", packed);
  server.intercept = (request, response) => {
    response.setHeader("Content-Encoding", "gzip");
    return !request.headers.range && response.end(packed);
  };
  await expectContent(await openHttpSource(server.url("disk")));
});

test("a huge file without ranges is refused before it is fetched", async () => {
  server.intercept = (_, response) => response.writeHead(200, { "Content-Length": 20 * GiB }).flushHeaders();
  await expect(open(server.url("disk"))).rejects.toThrow(/does not send byte ranges, and the file is over 2 GiB/);
});

test("a reply for another range is refused", async () => {
  const source = await openHttpSource(server.url("disk"), QUICK);
  server.intercept = (request, response) => server.sendRange(Object.assign(request, { headers: { range: "0-9" } }), response);
  await expect(expectContent(source)).rejects.toThrow(/with bytes 0-9/);
});

test.each([
  ["tag", () => (server.tag = '"2"')],
  ["size", () => server.files.set("disk", noise(9 * MiB, 2))],
])("a file whose %s changes is not mixed with the old one", async (_, change) => {
  const source = await openHttpSource(server.url("disk"));
  change();
  await expect(expectContent(source)).rejects.toThrow(/changed on the server/);
});

test("a cache spares the next machine the download, until the file changes", async () => {
  const disk = `cache:${path("cache")}:${server.url("disk")}`;
  await using(disk, readDisk);
  server.bytesSent = 0;
  expect((await using(disk, readDisk)).equals(CONTENT)).toBe(true);
  expect(server.bytesSent).toBeLessThan(MiB);
  server.tag = '"2"';
  await expect(open(disk)).rejects.toThrow(/belongs to another base: the ETag of .* is "2", and was "1"/);
  const changed = Buffer.from(CONTENT).fill(7, MiB, MiB + 512);
  server.files.set("disk", changed);
  expect((await using(`${disk},rebase`, readDisk)).equals(changed)).toBe(true);
});
