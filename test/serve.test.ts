// `tabvisor serve`, as an HTTP client sees it.
import { once } from "node:events";
import { mkdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { request } from "node:http";
import { createServer } from "node:net";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { afterAll, beforeAll, expect, test, vi } from "vitest";
import { openBrowser } from "../src/cli/open-browser.ts";
import { scratch, serve, tabvisor } from "./support/command.ts";

const { file, folder } = scratch(afterAll);
process.env.XDG_STATE_HOME = scratch(afterAll).folder;
let server;
let machine;

/** `fetch` would tidy the path, and would not send another Host. */
async function get(path, { method = "GET", ...headers } = {}) {
  const [response] = await once(
    request(server.url, { path, method, headers: { authorization: `Bearer ${server.search.split("=")[1]}`, ...headers } }).end(),
    "response",
  );
  return { status: response.statusCode, headers: response.headers, body: await text(response) };
}

beforeAll(async () => {
  file("secret", "not named");
  server = await serve([
    "serve",
    "--port",
    "0",
    "--memory",
    "1G",
    "--kernel",
    file("<b>my 100% kernel?#.html", "0123456789"),
    "--share",
    folder,
  ]);
  machine = JSON.parse((await get("/machine.json")).body);
});
afterAll(() => server?.stop());

test("the page is on loopback, and isolated", async () => {
  expect(server.link).toMatch(/^http:\/\/127\.0\.0\.1:\d+\/\?token=[\da-f]{48}$/);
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

test("a file keeps the tag that stored layers have recorded", async () => {
  const { size, mtimeMs } = statSync(join(folder, "<b>my 100% kernel?#.html"));
  expect((await get(`/${machine.kernel}`)).headers.etag).toBe(`"${size}-${mtimeMs}"`);
});

test("all that the options name needs the token, and the site does not", async () => {
  const share = `/${machine.shares[0].source.replace("served:", "")}`;
  for (const [method, path] of [
    ["GET", "/machine.json"],
    ["GET", `/${machine.kernel}`],
    ["POST", share],
  ]) {
    for (const authorization of ["", "Bearer ", "Bearer wrong"]) {
      const reply = await get(`${path}?token=`, { method, authorization });
      expect(reply).toMatchObject({ status: 401, body: expect.stringContaining("URL that tabvisor serve printed") });
    }
    expect((await get(path + server.search, { method, authorization: "" })).status).toBe(method === "GET" ? 200 : 400);
  }
  const page = await get("/", { authorization: "" });
  expect(page).toMatchObject({ status: 200, headers: { "referrer-policy": "no-referrer" } });
  expect(JSON.stringify([machine, page])).not.toContain(server.search.split("=")[1]);
});

test("--open keeps the token out of the process list", async () => {
  const bin = join(folder, "bin");
  mkdirSync(bin);
  writeFileSync(join(bin, "xdg-open"), `#!/bin/sh\n{ echo "$@"; stat -c %a "$1"; cat "$1"; } > ${bin}/new; mv ${bin}/new ${bin}/seen`, {
    mode: 0o755,
  });
  vi.stubEnv("PATH", `${bin}:${process.env.PATH}`);
  vi.stubEnv("TMPDIR", bin);
  openBrowser(server.link);
  vi.unstubAllEnvs();
  const [argument, mode, html] = (await vi.waitFor(() => readFileSync(join(bin, "seen"), "utf8"), 60_000)).split("\n");
  expect([argument, mode, html]).toEqual([expect.stringMatching(/\/open\.html$/), "600", expect.stringContaining(`url=${server.link}"`)]);
});

test("nothing else is served", async () => {
  for (const path of [
    "/files/0/secret",
    "/files/0/",
    "/package.json",
    "/../package.json",
    "/assets/..%2f..%2fpackage.json",
    "/guest/default/.stamp",
  ]) {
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

test("it does not leave the default port when that is taken, because the browser stores work for each port", async () => {
  const holder = createServer().listen(8086, "127.0.0.1");
  // If another program has the port already, it is just as taken.
  await once(holder, "listening").catch(() => undefined);
  const result = await tabvisor(["serve"]).finally(() => holder.close());
  expect(result).toMatchObject({ code: 2, stdout: "", stderr: expect.stringMatching(/port 8086.*already in use.*--port/) });
});
