import { expect, test } from "vitest";
import { MAX_UNREAD_WINDOWS } from "./line.ts";
import { encodeFrame, FrameReader, FrameType, SERIAL_WINDOW, MAX_DATA, MAX_RUNNING, MAX_START, VERSION, words } from "./protocol.ts";
import { connectClient } from "./testing/pair.ts";

const text = (value) => new TextEncoder().encode(value);
const MAX_UNREAD_BYTES = MAX_UNREAD_WINDOWS * SERIAL_WINDOW;
const settle = () => new Promise((resolve) => setTimeout(resolve));

/** The agent's end of the line. It sends a byte at a time. */
function connect() {
  const reader = new FrameReader(MAX_START);
  const agent = {
    frames: [],
    bytes: 0,
    receive: (bytes) => receive(bytes),
    ofType: (type) => agent.frames.filter((frame) => frame.type === type),
    send: (type, id, payload) => encodeFrame(type, id, payload).forEach((byte) => agent.receive(Uint8Array.of(byte))),
    hello: () => agent.send(FrameType.hello, VERSION),
  };
  const { client, line, receive } = connectClient((bytes) => {
    agent.bytes += bytes.length;
    reader.push(bytes);
    for (let frame = reader.next(); frame; frame = reader.next()) agent.frames.push(frame);
  });
  return { client, line, agent };
}

test("commands wait for the agent, and each gets its own results", async () => {
  const { client, agent } = connect();
  const results = Promise.all([client.exec("first"), client.exec(["second"])]);
  agent.receive(text("noise from before the agent"));
  expect(agent.frames).toEqual([]);
  agent.hello();
  agent.send(FrameType.stderr, 2, text("two"));
  agent.send(FrameType.stdout, 1, text("é").subarray(0, 1));
  agent.send(FrameType.exit, 2, words(7));
  agent.send(FrameType.stdout, 1, text("é").subarray(1));
  agent.send(FrameType.exit, 1, words(0));
  expect(await results).toEqual([
    { stdout: "é", stderr: "", code: 0 },
    { stdout: "", stderr: "two", code: 7 },
  ]);
});

test("input never runs further ahead of the agent than the line allows", async () => {
  const { client, agent } = connect();
  agent.hello();
  void client.exec("cat", { stdin: new Uint8Array(1 << 20) });
  await settle();
  expect(agent.bytes).toBe(SERIAL_WINDOW);
  agent.send(FrameType.taken, 0, words(1000));
  expect(agent.bytes).toBe(SERIAL_WINDOW + 1000);
});

test("a command past the limit starts when another ends", () => {
  const { client, agent } = connect();
  agent.hello();
  for (let count = 0; count <= MAX_RUNNING; count++) client.spawn("true");
  expect(agent.ofType(FrameType.start)).toHaveLength(MAX_RUNNING);
  agent.send(FrameType.exit, 5, words(0));
  expect(agent.ofType(FrameType.start)).toHaveLength(MAX_RUNNING + 1);
});

test.each([
  ["stray bytes", text("these are not a frame")],
  ["an oversized frame", encodeFrame(FrameType.stdout, 1, new Uint8Array(MAX_DATA + 1))],
  ["an unknown command", encodeFrame(FrameType.exit, 99, words(0))],
  ["a short exit code", encodeFrame(FrameType.exit, 1, new Uint8Array(1))],
])("after %s the running command fails and the next one works", async (_, bytes) => {
  const { client, agent } = connect();
  agent.hello();
  const running = client.exec("first");
  agent.receive(bytes);
  await expect(running).rejects.toThrow("broke the exec protocol");
  expect(agent.ofType(FrameType.restart)).toHaveLength(1);
  const next = client.exec("second");
  agent.hello();
  agent.send(FrameType.exit, 2, words(0));
  expect((await next).code).toBe(0);
});

test("aborting kills the command", async () => {
  const { client, agent } = connect();
  agent.hello();
  await expect(client.exec("sleep 100", { signal: AbortSignal.timeout(1) })).rejects.toThrow("timeout");
  expect(agent.ofType(FrameType.kill)).toEqual([{ type: FrameType.kill, id: 1, payload: words(9) }]);
});

test("a reset rejects pending calls", async () => {
  const { client } = connect();
  const pending = client.exec("true");
  client.reset();
  await expect(pending).rejects.toThrow("was reset");
});

test.each([
  [[], {}, "is empty"],
  ["a\0b", {}, "NUL"],
  ["x".repeat(MAX_START), {}, "may take"],
  ["true", { terminal: { columns: 0, rows: 24 } }, "columns and rows"],
  ["true", { env: { "A=B": "" } }, "cannot name"],
])("a command that Linux could not run is refused (%#)", async (command, options, message) => {
  await expect(connect().client.exec(command, options)).rejects.toThrow(message);
});

test("an agent that provokes answers and reads none does not fill the host's memory", () => {
  let unread = 0;
  const agent = connectClient((bytes) => new Promise(() => (unread += bytes.length)));
  const nonsense = Buffer.concat([encodeFrame(FrameType.hello, VERSION), encodeFrame(FrameType.exit, 99)]);
  for (let count = 0; count < MAX_UNREAD_BYTES / 10; count++) agent.receive(nonsense);
  expect(unread).toBeLessThan(MAX_UNREAD_BYTES + 20);
});

test("a copy inherits the running commands, drops their output, and gives their IDs to no new command", async () => {
  const original = connect();
  original.agent.hello();
  original.client.spawn("sleep 100");
  const { client, line, agent } = connect();
  client.hear(line.restore(original.line.save()));
  expect(agent.ofType(FrameType.stdin)).toMatchObject([{ id: 1, payload: new Uint8Array() }]);
  const result = client.exec("true");
  agent.send(FrameType.stdout, 1, text("dropped"));
  agent.send(FrameType.exit, 2, words(0));
  expect(await result).toEqual({ stdout: "", stderr: "", code: 0 });
});

test("a frame that was sent before the agent started again never reaches it", () => {
  const { line, agent } = connect();
  agent.hello();
  agent.hello();
  line.send(1, { type: FrameType.start, id: 1, payload: text("stale") });
  expect([agent.frames, line.inspect().running]).toEqual([[], 0]);
});

test("an agent of version 1 gets its own window and frames, and no command with a terminal", async () => {
  const { client, agent } = connect();
  agent.send(FrameType.hello, 1);
  await expect(client.exec("sh", { terminal: true })).rejects.toThrow("cannot give a command a terminal");
  void client.exec("cat", { stdin: new Uint8Array(1 << 20) });
  for (let turn = 0; turn < 10; turn++) await settle().then(() => agent.send(FrameType.taken, 0, words(SERIAL_WINDOW)));
  expect(agent.ofType(FrameType.stdin).map(({ payload }) => payload.length)).toEqual([16_384, 16_384, 16_384, 16_384]);
});

test("output that came before a reset can still be read", async () => {
  const { client, agent } = connect();
  agent.hello();
  const reader = client.spawn("echo").stdout.getReader();
  agent.send(FrameType.stdout, 1, text("last words"));
  client.reset();
  expect((await reader.read()).value).toEqual(text("last words"));
  await expect(reader.read()).rejects.toThrow("was reset");
});
