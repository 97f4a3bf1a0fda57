// `tabvisor serve`, as an HTTP client sees it.
import { once } from "node:events";
import { request } from "node:http";
import { text } from "node:stream/consumers";
import { afterAll, beforeAll, expect, test } from "vitest";
import { scratch, serve, tabvisor } from "./support/command.ts";

const { file } = scratch(afterAll);
let server;
let machine;

/** `fetch` would tidy the path, and would not send another Host. */
async function get(path, { method = "GET", ...headers } = {}) {
  const [response] = await once(request(server.url, { path, method, headers }).end(), "response");
  return { status: response.statusCode, headers: response.headers, body: await text(response) };
}

beforeAll(async () => {
  file("secret", "not named");
  server = await serve(["serve", "--port", "0", "--memory", "1G", "--kernel", file("<b>my kernel?.html", "0123456789")]);
  machine = JSON.parse((await get("/machine.json")).body);
});
afterAll(() => server?.stop());

test("the page is on loopback, and isolated", async () => {
  expect(server.url).toMatch(/^http:\/\/127\.0\.0\.1:\d+\/$/);
  const isolation = { "cross-origin-opener-policy": "same-origin", "cross-origin-embedder-policy": "require-corp" };
  expect(await get("/?memory=2G")).toMatchObject({ status: 200, headers: isolation, body: expect.stringContaining("<title>tabvisor") });
});

test("a named file is served as plain bytes, whole or by ranges", async () => {
  expect(machine.memory).toBe("1G");
  const path = `/${machine.kernel}`;
  expect(await get(path)).toMatchObject({ body: "0123456789", headers: { "content-type": "application/octet-stream" } });
  expect(await get(path, { range: "bytes=2-4" })).toMatchObject({ status: 206, body: "234", headers: { "content-range": "bytes 2-4/10" } });
  expect(await get(path, { range: "bytes=-2" })).toMatchObject({ status: 206, body: "89" });
  expect(await get(path, { range: "bytes=8-99" })).toMatchObject({ status: 206, body: "89" });
  expect(await get(path, { range: "bytes=10-" })).toMatchObject({ status: 416 });
  expect(await get(path, { method: "PUT" })).toMatchObject({ status: 405 });
});

test("nothing else is", async () => {
  for (const path of ["/files/0/secret", "/files/0/", "/package.json", "/../package.json", "/assets/..%2f..%2fpackage.json", "/guest/default/.stamp"]) {
    expect([path, (await get(path)).status]).toEqual([path, 404]);
  }
  expect((await get("/%")).status).toBe(400);
});

test("a request under another name is refused", async () => {
  for (const host of ["example.test", "127.0.0.1.example.test", "localhost.example.test:80"]) {
    expect([host, (await get("/machine.json", { host })).status]).toEqual([host, 403]);
  }
  expect((await get("/", { host: "localhost:1234" })).status).toBe(200);
});

test("a port that is taken is a mistake", async () => {
  const result = await tabvisor(["serve", "--port", new URL(server.url).port]);
  expect(result).toMatchObject({ code: 2, stderr: expect.stringContaining("already in use") });
});
