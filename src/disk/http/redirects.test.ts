// Redirectors, mirrors, signatures and busy servers.
import { readFileSync, writeFileSync } from "node:fs";
import { inspect } from "node:util";
import { afterEach, beforeEach, expect, test } from "vitest";
import { KiB, MiB } from "../../base/size.ts";
import { readBytes } from "../byte-source.ts";
import { identityMismatch } from "../identity.ts";
import { parseDisk } from "../spec.ts";
import { noise, readDisk } from "../testing/fakes.ts";
import { contentOf, open, qemuImg, scratchFolder, using } from "../testing/files.ts";
import { RangeServer } from "../testing/range-server.ts";
import { openHttpSource } from "./http-source.ts";

const CONTENT = noise(2 * MiB);
const QUICK = { delaysMs: [1, 1, 1], stallMs: 60_000, restMs: 0 };
const [MONDAY, TUESDAY] = ["Mon, 05 Jan 2026 00:00:00 GMT", "Tue, 06 Jan 2026 00:00:00 GMT"];
const path = scratchFolder();

let front: RangeServer, first: RangeServer, second: RangeServer;
beforeEach(async () => {
  [front, first, second] = await Promise.all([0, 1, 2].map(() => RangeServer.start({ disk: CONTENT })));
  second.tag = '"2"';
});
afterEach(() => [front, first, second].forEach((server) => server.close()));

/** The redirector takes the targets in turn. */
function redirectTo(...targets: string[]) {
  let turn = 0;
  front.intercept = (_, response) => response.writeHead(302, { Location: targets[turn++ % targets.length] }).end();
}

function dated(server: RangeServer, date: string) {
  server.intercept = (_, response) => (response.setHeader("Last-Modified", date), false);
}

function needSignature(server: RangeServer, signature: string) {
  server.intercept = (request, response) => !request.url.endsWith(`sig=${signature}`) && response.writeHead(403).end();
}

async function expectContent(source, offset = MiB, length = 100 * KiB) {
  expect(CONTENT.subarray(offset, offset + length).equals(await readBytes(source, offset, length))).toBe(true);
}

test("a disk stays with the mirror that it was sent to", async () => {
  second.files.set("disk", noise(CONTENT.length, 2));
  redirectTo(first.url("disk"), second.url("disk"));
  expect((await contentOf(front.url("disk"))).equals(CONTENT)).toBe(true);
  expect([front.requests, second.requests]).toEqual([1, 0]);
});

test("a mirror that lacks the file is passed over", async () => {
  redirectTo(first.url("missing"), second.url("disk"));
  await expectContent(await openHttpSource(front.url("disk"), QUICK));
});

test("an expired signature is renewed, even among other mirrors", async () => {
  needSignature(first, "old");
  redirectTo(first.url("disk?sig=old"));
  const source = await openHttpSource(front.url("disk"), QUICK);
  needSignature(first, "new");
  second.files.set("disk", noise(CONTENT.length, 2));
  redirectTo(second.url("disk"), first.url("disk?sig=new"));
  await Promise.all([2, 5, 8, 11, 14, 17, 20].map((at) => expectContent(source, at * 64 * KiB, 512)));
});

test.each([
  ["has the same date and bytes", MONDAY, CONTENT, true],
  ["has the same date and other bytes", MONDAY, Buffer.from(CONTENT).fill(1, 500 * KiB, 501 * KiB), false],
  ["has another size", MONDAY, Buffer.concat([CONTENT, CONTENT]), false],
  ["has another date, and differs where nothing was read", TUESDAY, Buffer.from(CONTENT).fill(1, MiB, MiB + 1), false],
])("when its mirror dies, a disk may meet one that %s", async (_, date, content, goesOn) => {
  dated(first, MONDAY);
  dated(second, date);
  second.files.set("disk", content);
  redirectTo(first.url("disk"), second.url("disk"));
  const source = await openHttpSource(front.url("disk"), QUICK);
  await expectContent(source, 500 * KiB, 512);
  first.close();
  await (goesOn ? expectContent(source) : expect(readBytes(source, MiB, 512)).rejects.toThrow(/^cannot read http/));
});

test("a layer over a redirector opens on another mirror, but not on another file or version", async () => {
  const disk = `diff:${path("mirrored")}:${front.url("disk")}`;
  dated(first, MONDAY);
  redirectTo(first.url("disk"));
  await using(disk, (layer) => layer.write(1, [Buffer.alloc(512, 7)]));
  redirectTo(second.url("disk"));
  expect((await contentOf(disk)).equals(Buffer.from(CONTENT).fill(7, 512, 1024))).toBe(true);
  second.files.set("disk", noise(CONTENT.length, 2));
  await expect(open(disk)).rejects.toThrow(/belongs to another base: the content/);
  first.tag = '"3"';
  first.files.set("next", CONTENT);
  dated(first, TUESDAY);
  for (const name of ["disk", "next"]) {
    redirectTo(first.url(name));
    await expect(open(disk)).rejects.toThrow(/leads to another version/);
  }
});

test.each(["diff", "cache"])("a %s: over a signed URL keeps no secret, and opens with a new signature", async (kind) => {
  const layer = path(`signed.${kind}`);
  for (const signature of ["SECRET,a:1", "SECRET,b:2"]) {
    needSignature(first, signature);
    await using(`${kind}:${layer}:${first.url(`disk?se=00:00Z&sig=${signature}#SECRET`)},lun=1`, async (disk) => {
      expect((await readDisk(disk)).equals(CONTENT)).toBe(true);
      expect(disk.base.level.name).toBe(first.url("disk"));
    });
  }
  expect(readFileSync(layer).includes("SECRET")).toBe(false);
});

test("a layer tells apart the files that a query chooses", async () => {
  const disk = (query) => `diff:${path("chosen")}:${first.url(`disk${query}`)}`;
  for (const query of ["?id=3&sig=a", "?sig=b&id=3"]) await using(disk(query), () => undefined);
  // These have the same size, samples and tag.
  for (const query of ["?id=4&sig=a", ""]) await expect(open(disk(query))).rejects.toThrow(/chooses another file/);
});

test("what version 0.1.0 recorded of a URL still matches, and its query is not shown", () => {
  const now = { name: "http://h/disk", size: 1, sample: "a", stamp: 'mirror: {"server":1,"path":2,"tag":"2"}' };
  for (const name of ["http://h/disk?sig=SECRET", "SECRET".repeat(20).slice(-100)]) {
    const then = { name, size: 1, sample: "a", stamp: 'ETag: "1"' };
    expect(identityMismatch([then], [now])).toBeUndefined();
    expect(identityMismatch([then], [{ ...now, size: 2 }])).toMatch(/and (http:\/\/h\/disk|a file on a server) had 1$/);
  }
});

test("a parent is found with its child's signature, with none, or with its own", async () => {
  writeFileSync(path("disk"), CONTENT);
  qemuImg("create", "-f", "qcow2", "-b", "disk", "-F", "raw", path("child"));
  first.files.set("child", readFileSync(path("child")));
  const child = first.url("child?sig=a,b");
  for (const [query, ending] of [
    ["?sig=a,b", ""],
    ["", ""],
    ["?sig=c,d", `,parent=${first.url("disk?sig=c,d")},lun=2`],
  ]) {
    first.intercept = ({ url }, response) => url !== "/child?sig=a,b" && url !== `/disk${query}` && response.writeHead(403).end();
    expect((await contentOf(child + ending)).equals(CONTENT)).toBe(true);
  }
});

test("a user and a password are sent to their own server only", async () => {
  const heard = [];
  front.intercept = ({ headers }, response) => (
    heard.push(headers.authorization),
    response.writeHead(302, { Location: first.url("disk") }).end()
  );
  first.intercept = ({ headers }) => (heard.push(headers.authorization), false);
  await expectContent(await openHttpSource(front.url("disk").replace("//", "//me:p%40ss@")));
  expect(heard).toEqual([`Basic ${btoa("me:p@ss")}`, undefined, undefined]);
});

test("no error holds a secret, and no cause of one does", async () => {
  redirectTo("http://[SECRET/?SECRET");
  needSignature(first, "other");
  const secret = (url) => `${url.replace("//", "//me:SECRET@")}?a=b c&sig=SECRET#SECRET`;
  const disks = [first.url("disk"), front.url("disk"), "http://127.0.0.1:99999/disk"].map(secret);
  const errors = await Promise.all(disks.map((url) => openHttpSource(url, QUICK).catch((error) => error)));
  for (const text of [`${disks[0]},lun=999`, `diff:${disks[0]}`, "disk?sig=SECRET,ro,ro"])
    errors.push(await (async () => parseDisk(text))().catch((error) => error));
  for (const error of errors)
    expect([error.name, inspect(error, { depth: 9 })]).toEqual(["ConfigError", expect.not.stringContaining("SECRET")]);
});

test.each([
  [429, { "Retry-After": "1" }],
  // This server's clock is years behind.
  [503, { Date: MONDAY, "Retry-After": MONDAY.replace("00 GMT", "01 GMT") }],
])("a server that answers %i is left alone for as long as it asks", async (status, headers) => {
  const source = await openHttpSource(first.url("disk"), { ...QUICK, delaysMs: [] });
  const times = [];
  first.intercept = (_, response) => times.push(performance.now()) === 1 && response.writeHead(status, headers).end();
  await expectContent(source);
  expect(times[1] - times[0]).toBeGreaterThanOrEqual(999);
});

test("the wait for a busy server has an end, and closing the disk cuts it short", async () => {
  const [brief, patient] = await Promise.all(
    [600, 7_200_000].map((patienceMs) => openHttpSource(first.url("disk"), { ...QUICK, patienceMs })),
  );
  first.intercept = (_, response) => response.writeHead(429).end();
  await expect(expectContent(brief)).rejects.toThrow(/429 Too Many Requests for 1 seconds/);
  first.intercept = (_, response) => response.writeHead(429, { "Retry-After": "3600" }).end();
  await expect(expectContent(brief)).rejects.toThrow(/asks for a wait of 3600 seconds/);
  first.intercept = (_, response) => response.writeHead(429, { "Retry-After": "3600" }).end(() => setTimeout(() => patient.close(), 100));
  await expect(expectContent(patient)).rejects.toThrow(/closed/);
});

test.each([true, false])("a size that Content-Range does not give is found without HEAD (Content-Length: %s)", async (announced) => {
  first.intercept = ({ method, headers }, response) => {
    const [start, last] = headers.range.match(/\d+/g).map(Number);
    if (method !== "GET" || start >= CONTENT.length - 3) return response.writeHead(method === "GET" ? 416 : 403).end();
    const bytes = CONTENT.subarray(start, Math.min(last + 1, CONTENT.length - 3));
    response.writeHead(206, announced ? { "Content-Length": bytes.length } : {}).end(bytes);
  };
  const source = await openHttpSource(first.url("disk"), QUICK);
  expect(source.size).toBe(CONTENT.length - 3);
  expect(first.requests).toBeLessThan(announced ? 4 : 50);
  await expectContent(source);
});
