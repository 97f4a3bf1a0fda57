import fc from "fast-check";
import { afterEach, describe, expect, test, vi } from "vitest";
import { query } from "../../base/inspect.ts";
import { Opcode, Sense } from "../../devices/storage/scsi/protocol.ts";
import { Header, Operation, Srb, Status } from "../../devices/storage/storvsp/protocol.ts";
import { FakeStorvsp, StorvscError } from "../../storvsc.ts";
import { RETRY_DELAYS_MS } from "./driver.ts";
import { cdb } from "./probe.ts";

const READY = { lun: 0, cdb: cdb(6, Opcode.TEST_UNIT_READY) };
const SMALLEST_RINGS = { toHost: 4096, fromHost: 4096 };
const STOPPED = { code: "stopped" };

async function connect(options, rings) {
  const host = new FakeStorvsp(options);
  const manager = await host.connect({ rings });
  return { host, manager, driver: await manager.driver() };
}

const operations = (host) => host.requests.map(({ operation }) => operation);
const readOf = (sector, buffer) => ({
  lun: 0,
  cdb: cdb(10, Opcode.READ_10, 0, 0, 0, sector >> 8, sector, 0, 0, buffer.length / 512),
  dataIn: [buffer],
});
const writeOf = (sector, buffer) => ({ lun: 0, cdb: readOf(sector, buffer).cdb.with(0, Opcode.WRITE_10), dataOut: [buffer] });

afterEach(() => vi.useRealTimers());

describe("negotiation", () => {
  test("takes its four steps once, however many ask for the driver", async () => {
    const host = new FakeStorvsp();
    const manager = await host.connect();
    const [first, second] = await Promise.all([manager.driver(), manager.driver()]);
    expect(second).toBe(first);
    expect(await manager.driver()).toBe(first);
    expect(first.version).toBe("6.2");
    expect(operations(host)).toEqual(["BEGIN_INITIALIZATION", "QUERY_PROTOCOL_VERSION", "QUERY_PROPERTIES", "END_INITIALIZATION"]);
  });

  test.for([
    ["6.0", 64],
    ["5.1", 64],
    ["4.2", 48],
    ["2.0", 48],
  ])("falls back to %s, whose packets have %i bytes", async ([version, size]) => {
    const { host, driver } = await connect({ versions: [version] });
    expect(driver.version).toBe(version);
    await driver.execute(READY);
    expect(host.requests.slice(-3).map(({ packet }) => packet.length)).toEqual([size, size, size]);
  });

  test("is an error with a host that has no version of ours", async () => {
    await expect(connect({ versions: ["1.0"] })).rejects.toMatchObject({ code: "unsupported" });
  });

  test.for(["BEGIN_INITIALIZATION", "QUERY_PROPERTIES", "END_INITIALIZATION"])(
    "is an error when %s fails, and can be tried again",
    async (step) => {
      const host = new FakeStorvsp();
      const manager = await host.connect();
      for (const answer of [{ status: Status.INVALID_DEVICE_STATE }, { payload: new Uint8Array(3) }]) {
        host.intercept = ({ operation }) => (operation === step ? answer : undefined);
        await expect(manager.driver()).rejects.toMatchObject({ code: "protocol" });
      }
      host.intercept = undefined;
      await (await manager.driver()).execute(READY);
    },
  );
});

describe("transactions", () => {
  test("use the slab's entries again after a completion, a failure and a unit attention", async () => {
    const { host, driver } = await connect();
    for (const sense of [undefined, Sense.WRITE_ERROR, Sense.CAPACITY_CHANGED]) {
      host.intercept = () => sense && { sense };
      for (let i = 0; i < 100; i++) await driver.execute({ ...READY, retry: false }).catch(() => undefined);
    }
    expect(query(driver)).toMatchObject({ requests: 300, errors: 200, inFlight: 0, slots: 1 });
  });

  test("complete in any order, and wait for room in a full ring", async () => {
    const { host, driver } = await connect({}, SMALLEST_RINGS);
    host.outOfOrder = true;
    const sectors = Array.from({ length: 300 }, (_, i) => i);
    host.paused = true;
    const writes = sectors.map((sector) => driver.execute(writeOf(sector, host.guestBuffer(512).fill(sector))));
    const { inFlight, waitingForRoom } = query(driver);
    expect(inFlight).toBeLessThan(40);
    expect(inFlight + waitingForRoom).toBe(300);
    host.paused = false;
    await Promise.all(writes);

    const order = [];
    const buffers = sectors.map(() => new Uint8Array(512));
    await Promise.all(sectors.map((sector) => driver.execute(readOf(sector, buffers[sector])).then(() => order.push(sector))));
    expect(order).not.toEqual(sectors);
    expect(buffers.map((buffer) => buffer[511])).toEqual(sectors.map((sector) => sector & 0xff));
  });

  test("take no unknown or repeated completion for that of another request", async () => {
    const { host, driver } = await connect();
    await driver.execute(READY);
    const { transactionId, packet } = host.requests.at(-1);
    host.paused = true;
    const next = driver.execute(READY);
    for (const id of [transactionId, 2n ** 64n - 1n]) host.complete(id, packet);
    await expect.poll(() => query(driver)).toMatchObject({ strayPackets: 2, inFlight: 1 });
    host.paused = false;
    expect(await next).toBe(0);
  });

  test("are padded with zeros, and what would have to be cut off is refused", async () => {
    const { host, driver } = await connect({ maxTransfer: 8192 });
    await driver.execute(READY);
    expect([...host.requests.at(-1).packet.subarray(Header.size + Srb.size)]).toEqual(Array(16).fill(0));
    const sent = host.requests.length;
    for (const wrong of [{ cdb: new Uint8Array(17) }, { lun: 256 }, { lun: -1 }, { dataIn: [new Uint8Array(8193)] }]) {
      await expect(driver.execute({ ...READY, ...wrong })).rejects.toThrow(RangeError);
    }
    expect(host.requests).toHaveLength(sent);
  });

  test("need rings of whole pages", async () => {
    await expect(connect({}, { toHost: 5000, fromHost: 4096 })).rejects.toThrow("multiple of 4 KiB");
  });
});

describe("buffers", () => {
  test("in guest memory go to the host as they are, also when they are apart and start inside a page", async () => {
    const { host, driver } = await connect();
    const data = Uint8Array.from({ length: 8192 }, (_, i) => i * 7 + (i >> 8));
    await driver.execute(writeOf(0, data));
    expect(host.requests.at(-1).inGuestMemory).toBe(false);
    const memory = host.guestBuffer(64 * 1024);
    const pieces = [memory.subarray(40_448, 45_056), memory.subarray(0, 0), memory.subarray(8192, 11_776)];
    await driver.execute({ ...readOf(0, data), dataIn: pieces });
    expect(host.requests.at(-1).inGuestMemory).toBe(true);
    expect([...pieces[0], ...pieces[2]]).toEqual([...data]);
    expect(memory.subarray(0, 8192).every((byte) => byte === 0)).toBe(true);
  });

  test("elsewhere never name guest pages, and share a pool that is smaller than all of them", async () => {
    const { host, manager, driver } = await connect();
    const lowMemory = host.guestBuffer(64 * 1024).fill(0xaa);
    const pool = () => query(manager, "vmbus/pool");
    const before = pool();
    const buffers = Array.from({ length: 100 }, (_, i) => new Uint8Array(64 * 1024).fill(i));
    host.paused = true;
    const writes = buffers.map((buffer, i) => driver.execute(writeOf(i * 128, buffer)));
    expect(pool().waiting).toBeGreaterThan(0);
    host.paused = false;
    await Promise.all(writes);
    await Promise.all(buffers.map((buffer, i) => driver.execute(readOf(i * 128, buffer.fill(0xff)))));
    expect(buffers.every((buffer, i) => buffer.every((byte) => byte === i))).toBe(true);
    expect(lowMemory.every((byte) => byte === 0xaa)).toBe(true);
    await expect.poll(pool).toEqual(before);
  });

  test("may be empty", async () => {
    const { host, driver } = await connect();
    expect(await driver.execute({ ...READY, dataIn: [host.guestBuffer(0)] })).toBe(0);
  });
});

test("a unit attention tells the listeners, and is retried ever later, a bounded number of times", async () => {
  const { host, driver } = await connect();
  vi.useFakeTimers({ toFake: ["setTimeout", "Date"] });
  const times = [];
  host.intercept = () => (times.push(Date.now()), { sense: Sense.CAPACITY_CHANGED });
  const listener = vi.fn();
  driver.onUnitAttention(listener);
  const failed = expect(driver.execute(READY)).rejects.toMatchObject({ code: "unit-attention" });
  await vi.runAllTimersAsync();
  await failed;
  expect(times.slice(1).map((time, i) => time - times[i])).toEqual(RETRY_DELAYS_MS);
  expect(listener).toHaveBeenCalledTimes(times.length);
});

test("whatever the host replies, a request ends with a count or an error of ours, and the next one works", async () => {
  const { host, driver } = await connect();
  const completion = fc
    .uint8Array({ maxLength: 60 })
    .map((body) => Uint8Array.of(...Header.encode({ operation: Operation.COMPLETE_IO }), ...body));
  await fc.assert(
    fc.asyncProperty(fc.oneof(fc.uint8Array({ maxLength: 80 }), completion), async (payload) => {
      host.intercept = () => ({ payload });
      const outcome = await driver.execute({ ...readOf(0, new Uint8Array(512)), retry: false }).catch((error) => error);
      expect(outcome instanceof StorvscError || outcome <= 512).toBe(true);
    }),
    { numRuns: 500 },
  );
  host.intercept = ({ packet }) => {
    const payload = packet.slice();
    Header.write(payload, { operation: Operation.COMPLETE_IO });
    Srb.write(payload, { srbStatus: 1, transferLength: 513 }, Header.size);
    return { payload };
  };
  await expect(driver.execute(readOf(0, new Uint8Array(512)))).rejects.toMatchObject({ code: "protocol" });
  host.intercept = undefined;
  expect(await driver.execute(readOf(0, new Uint8Array(512)))).toBe(512);
});

describe("a stop", () => {
  test("fails requests that are in flight, wait for room, for a buffer or for a retry, and those that come later", async () => {
    const { host, manager, driver } = await connect({}, SMALLEST_RINGS);
    vi.useFakeTimers({ toFake: ["setTimeout"] });
    host.intercept = () => ({ sense: Sense.RESET_OCCURRED });
    const requests = [driver.execute(READY)];
    await new Promise((resolve) => driver.onUnitAttention(resolve));
    host.paused = true;
    for (let i = 0; i < 100; i++) requests.push(driver.execute(readOf(0, new Uint8Array(64 * 1024))));
    const outcomes = Promise.all(requests.map((request) => request.catch(({ code }) => code)));
    await new Promise(setImmediate);
    await manager.stop();
    expect(await outcomes).toEqual(Array(101).fill("stopped"));
    await expect(driver.execute(READY)).rejects.toMatchObject(STOPPED);
    await expect(manager.driver()).rejects.toMatchObject(STOPPED);
    await new Promise(setImmediate);
    expect(query(driver)).toMatchObject({ inFlight: 0, slots: 0, waitingForRoom: 0 });
    expect(query(manager, "vmbus/pool")).toEqual({ lendablePages: 1024, freePages: 1024, waiting: 0 });
  });

  test("ends a negotiation that the host does not answer", async () => {
    const host = new FakeStorvsp();
    const manager = await host.connect();
    host.paused = true;
    const failed = expect(manager.driver()).rejects.toMatchObject(STOPPED);
    await new Promise(setImmediate);
    await manager.stop();
    await failed;
  });
});
