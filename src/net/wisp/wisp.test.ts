// Our client and our relay, with each other and with another implementation. Every server is on loopback.
import { createHash } from "node:crypto";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { createServer as createHttpServer } from "node:http";
import { createServer } from "node:net";
import { client as theirClient } from "@mercuryworkshop/wisp-js/client";
import { logging, server as theirServer } from "@mercuryworkshop/wisp-js/server";
import { expect, onTestFinished, test } from "vitest";
import { listen } from "../../../test/support/network.ts";
import { serveNics } from "../../cli/served-relay.ts";
import { SiteServer } from "../../cli/server.ts";
import { nodeNetwork } from "../../host/node-network.ts";
import { TestEnd } from "../testing/ends.ts";
import { WispUplink } from "./client.ts";

const DATA = createHash("shake256", { outputLength: 3_000_000 }).digest();
const PATIENT = { timeout: 60_000 };

const tcpServer = (serve) => listen(createServer({ allowHalfOpen: true }, (socket) => serve(socket.on("error", () => {}))));

/** Takes the mark out of the greeting, so that the link is one of plain Wisp. */
async function* withoutMark(messages) {
  for await (const message of messages) yield message[0] === 3 ? message.subarray(0, 9) : message;
}

function clientOf(url: string, isPlain = false) {
  const uplink = new WispUplink("relay", async () => {
    const socket = await nodeNetwork.openWebSocket(url);
    return isPlain ? { ...socket, messages: withoutMark(socket.messages) } : socket;
  });
  onTestFinished(() => uplink.close());
  const connect = async (host, port, end = new TestEnd()) => Object.assign(end, { other: await uplink.connect(host, port, end) });
  return { uplink, connect };
}

async function relay(nic = "nat,host") {
  const server = new SiteServer();
  const [spelled] = await serveNics(server, nic);
  const bare = (await server.listen(0)).replace("http", "ws") + spelled.slice("wisp:".length);
  onTestFinished(() => server.close());
  return { bare, url: `${bare}?token=${server.token}` };
}

/** A server that writes for as long as it is let. */
async function endless() {
  const source = { written: 0, port: 0 };
  source.port = await tcpServer((socket) => {
    const write = () => {
      do source.written += 2 ** 16;
      while (socket.write(Buffer.alloc(2 ** 16)));
    };
    socket.on("drain", write);
    write();
  });
  return source;
}

async function expectHeldBack(connect, host) {
  const source = await endless();
  const reader = await connect(host, source.port, Object.assign(new TestEnd(), { isSlow: true }));
  let before = -1;
  await expect.poll(() => source.written > 0 && before === (before = source.written), { ...PATIENT, interval: 300 }).toBe(true);
  expect(reader.length).toBeLessThan(2 ** 21);
  // Other connections go on meanwhile.
  const other = await connect(host, await tcpServer((socket) => socket.end("other")));
  await expect.poll(() => other.hasEnded && String(other.data), PATIENT).toBe("other");
  const held = reader.length;
  reader.read();
  await expect.poll(() => reader.length, PATIENT).toBeGreaterThan(held);
}

test("the relay needs its secret, and keeps to the NIC's policy", async () => {
  const { bare, url } = await relay("nat");
  const port = await tcpServer(() => expect.unreachable());
  for (const wrong of [bare, `${bare}?token=0`]) await expect(clientOf(wrong).connect("127.0.0.1", port)).rejects.toThrow("401");
  for (const host of ["127.0.0.1", "localhost"]) await expect(clientOf(url).connect(host, port)).rejects.toThrow("add ,host");
});

test("our relay carries TCP with half-close, says when a port is closed, and carries UDP", async () => {
  const { uplink, connect } = clientOf((await relay()).url);
  const answerAtTheEnd = (socket, chunks = []) =>
    socket.on("data", (bytes) => chunks.push(bytes)).on("end", () => socket.end(Buffer.concat(chunks)));
  const end = await connect("localhost", await tcpServer(answerAtTheEnd));
  end.send(DATA);
  await expect.poll(() => end.hasEnded, PATIENT).toBe(true);
  expect(end.data.equals(DATA)).toBe(true);

  const closed = createServer();
  const port = await listen(closed);
  await once(closed.close(), "close");
  await expect(connect("127.0.0.1", port)).rejects.toMatchObject({ kind: "closed" });

  const echo = createSocket("udp4").on("message", (bytes, from) => echo.send(bytes, from.port, from.address));
  await once(echo.bind(0, "127.0.0.1"), "listening");
  onTestFinished(() => void echo.close());
  const answer = await new Promise((resolve) =>
    uplink.openUdp((...parts) => resolve(parts)).send("127.0.0.1", echo.address().port, Buffer.from("hi")),
  );
  expect(answer).toEqual(["127.0.0.1", echo.address().port, Buffer.from("hi")]);
});

test.each([false, true])("a slow reader holds its server back, with plain Wisp %s", async (isPlain) => {
  await expectHeldBack(clientOf((await relay()).url, isPlain).connect, "localhost");
});

test("our client works with another server", async () => {
  logging.set_level(logging.NONE);
  Object.assign(theirServer.options, { allow_loopback_ips: true, allow_private_ips: true, dns_result_order: "ipv4first" });
  const port = await listen(createHttpServer().on("upgrade", (...parts) => theirServer.routeRequest(...parts)));
  const { connect } = clientOf(`ws://127.0.0.1:${port}/`);
  const echoPort = await tcpServer((socket) => socket.pipe(socket));
  const end = await connect("localhost", echoPort);
  end.send(Buffer.concat([DATA, DATA]));
  await expect.poll(() => end.length, PATIENT).toBe(2 * DATA.length);
  expect(end.data.equals(Buffer.concat([DATA, DATA]))).toBe(true);
  await expect(connect("127.0.0.1", echoPort)).rejects.toThrow("not the guest's host");
});

test("another client works with our relay", async () => {
  const connection = new theirClient.ClientConnection(`${(await relay()).url}&end=/`, { wisp_version: 1 });
  onTestFinished(() => connection.close());
  await new Promise((resolve) => (connection.onopen = resolve));
  const [stream, chunks] = [connection.create_stream("127.0.0.1", await tcpServer((socket) => socket.pipe(socket))), []];
  stream.onmessage = (bytes) => chunks.push(Buffer.from(bytes));
  for (let at = 0; at < 100_000; at += 1000) stream.send(new Uint8Array(DATA.subarray(at, at + 1000)));
  await expect.poll(() => Buffer.concat(chunks).equals(DATA.subarray(0, 100_000)), PATIENT).toBe(true);
});
