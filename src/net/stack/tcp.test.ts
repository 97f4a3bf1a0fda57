// Two of our TCPs talk over a faulty wire, in simulated time. Linux is the other end in test/net.test.ts.
import { createHash } from "node:crypto";
import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { Random } from "../../../test/cpu/random.ts";
import { FaultyWire, type NetFaults } from "../faults.ts";
import { finish } from "../frame.ts";
import { readIp } from "../packets.ts";
import { runningClock, TestEnd } from "../testing/ends.ts";
import { Link } from "./link.ts";
import { readSegment } from "./tcp-segment.ts";
import { MAX_CONNECTIONS, TcpTable } from "./tcp-table.ts";

const DATA = createHash("shake256", { outputLength: 1_500_000 }).digest();

beforeEach(() => void vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout", "performance"] }));
afterEach(() => void (vi.useRealTimers(), vi.restoreAllMocks()));

function network(faults: NetFaults = {}, { seed = 1, hasSack = true } = {}) {
  const [random, clock, accepted, refusals] = [new Random(seed), runningClock(), [] as TestEnd[], [] as string[]];
  const wires = [1, 0].map((to) => {
    const arrive = (frame) => {
      const { source, target, payload } = readIp(finish(frame).subarray(14));
      const segment = readSegment(payload);
      segment.permitsSack &&= hasSack;
      const dial = async (other) => accepted[accepted.push(Object.assign(new TestEnd(), { other })) - 1];
      const ends = { guest: source, guestPort: segment.sourcePort, address: target, port: segment.targetPort };
      tables[to].receive(ends, segment, dial, ({ message }) => refusals.push(message));
    };
    return new FaultyWire(arrive, () => random.u32() / 2 ** 32);
  });
  const setFaults = (changed: NetFaults) => wires.forEach((wire) => wire.setFaults({ delayMs: 1, ...changed }));
  setFaults(faults);
  const tables = wires.map((wire) => new TcpTable(new Link({ mac: 2, mtu: 1500, deliver: (frame) => wire.send(frame) }, clock)));
  const until = async (isDone: () => unknown) => {
    for (const start = performance.now(); !isDone(); await vi.advanceTimersByTimeAsync(10))
      expect(performance.now() - start).toBeLessThan(2e6);
  };
  const call = (client = new TestEnd()) =>
    tables[0].call({ guest: 2, guestPort: 80, address: 1 }, client).then((other) => Object.assign(client, { other }));
  const connect = async () => {
    const client = new TestEnd();
    void call(client);
    await until(() => client.other);
    return [client, accepted.at(-1)!];
  };
  return { tables, clock, refusals, setFaults, until, call, connect };
}

test.each([
  [{}, true],
  [{ loss: 0.02, reorder: 0.05 }, true],
  [{ loss: 0.15, reorder: 0.3, delayMs: 20 }, true],
  [{ loss: 0.03, reorder: 0.05 }, false],
  [{ bytesPerSecond: 200_000, delayMs: 5 }, true],
])("data arrives whole both ways with the faults %j, and SACK %s, across the wrap of the sequence numbers", async (faults, hasSack) => {
  vi.spyOn(crypto, "getRandomValues").mockImplementation((words) => words.fill(2 ** 32 - 100_000));
  const { connect, until, tables } = network(faults, { hasSack });
  const [client, server] = await connect();
  client.send(DATA);
  server.send(DATA.subarray(7, 400_000));
  await until(() => (client.hasEnded && server.hasEnded) || client.failure || server.failure);
  expect([client.failure, server.failure]).toEqual([undefined, undefined]);
  expect([server.data.equals(DATA), client.data.equals(DATA.subarray(7, 400_000))]).toEqual([true, true]);
  await until(() => tables.every((table) => Object.keys(table.inspect().connections()).length === 0));
});

test("a long link is filled, which takes a scaled window", async () => {
  const { connect, until } = network({ delayMs: 50 });
  const [[client, server], start] = [await connect(), performance.now()];
  client.send(Buffer.concat([DATA, DATA, DATA]));
  await until(() => server.hasEnded);
  expect((performance.now() - start) / 100).toBeLessThan((3 * DATA.length) / 65_535 / 3);
});

test("a reader that does not read stops the writer, for as long as it likes, and a lost window update does not", async () => {
  const { connect, until, setFaults } = network();
  const [client, server] = await connect();
  server.isSlow = true;
  client.send(DATA);
  await vi.advanceTimersByTimeAsync(3_600_000);
  expect([server.chunks.length, client.failure]).toEqual([1, undefined]);
  expect(DATA.length - client.unsent.length).toBeLessThan(1_100_000);
  setFaults({ dead: true });
  server.isSlow = false;
  server.read();
  setFaults({});
  await until(() => server.hasEnded);
  expect(server.data.equals(DATA)).toBe(true);
});

test("one direction goes on after the other has ended", async () => {
  const { connect, until } = network();
  const [client, server] = await connect();
  client.send(Buffer.from("question"));
  await until(() => server.hasEnded);
  await vi.advanceTimersByTimeAsync(3_600_000);
  server.send(Buffer.from("answer"));
  await until(() => client.hasEnded);
  expect([String(server.data), String(client.data), client.failure]).toEqual(["question", "answer", undefined]);
});

test("what was written before a break arrives, and the break is not taken for an end", async () => {
  const { connect, until } = network({ loss: 0.02 });
  const [client, server] = await connect();
  client.send(DATA.subarray(0, 200_000), { end: false });
  client.other.abort(new Error("gone"));
  await until(() => server.failure);
  expect([server.length, server.hasEnded]).toEqual([200_000, false]);
});

test("a connection outlasts a dead link and any pause, and is given up after a quarter of an hour of silence", async () => {
  const { connect, until, setFaults, clock } = network();
  const [client, server] = await connect();
  setFaults({ dead: true });
  client.send(Buffer.from("one"), { end: false });
  await vi.advanceTimersByTimeAsync(600_000);
  clock.setRunning(false);
  await vi.advanceTimersByTimeAsync(3_600_000);
  clock.setRunning(true);
  setFaults({});
  await until(() => server.length === 3);
  setFaults({ dead: true });
  client.send(Buffer.from("two"));
  await vi.advanceTimersByTimeAsync(1_000_000);
  expect(client.failure?.message).toBe("the guest does not answer");
});

test("connections past the limit are refused from either side, until one has ended", async () => {
  const { call, until, tables, refusals, connect } = network();
  const [first] = await connect();
  const calls = Array.from({ length: MAX_CONNECTIONS - 1 }, () => call());
  await vi.advanceTimersByTimeAsync(50);
  await Promise.all(calls);
  await expect(call()).rejects.toThrow("2048 TCP connections at once");
  const syn = { flags: 2, sequence: 0, data: new Uint8Array() };
  tables[1].receive({ guest: 9, guestPort: 9, address: 9, port: 9 }, syn, expect.unreachable, ({ message }) => refusals.push(message));
  expect(refusals).toEqual([expect.stringContaining("2048 TCP connections")]);
  first.other.abort(new Error("gone"));
  await until(() => tables[1].inspect().open < MAX_CONNECTIONS);
  await connect();
});
