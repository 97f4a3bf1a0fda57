import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { guidFromBytes, guidToBytes } from "../../base/guid.ts";
import { FakeGuest, offersIn, words } from "../../vmbus/testing/fake-guest.ts";
import { RECEIVE_WINDOW } from "./connection.ts";
import { MAX_CONNECTIONS, Sockets } from "./sockets.ts";

const RESCIND = 2;
const port = (number: number) => guidToBytes(`${number.toString(16).padStart(8, "0")}-facb-11e6-bd58-64006a7986d3`);
const packet = (data: string | Uint8Array) => Buffer.concat([words(1, data.length), Buffer.from(data)]);
const texts = (channel) => channel.receiveAll().map(({ payload }) => payload.subarray(8, 8 + payload.readUInt32LE(4)).toString());
const types = (messages: Buffer[]) => messages.map((message) => message.readUInt32LE(0));

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

/** Accepts connections, and notes what happens to them. */
function listener({ isService = false, receive = () => undefined } = {}) {
  const self = {
    isService,
    events: [] as string[],
    connection: undefined,
    accept(connection) {
      self.connection = connection;
      return {
        isCopied: isService,
        receive: (bytes) => (self.events.push(Buffer.from(bytes).toString()), receive()),
        ended: () => self.events.push("ended"),
        closed: () => self.events.push("closed"),
      };
    },
  };
  return self;
}

function machine(host = listener()) {
  const guest = new FakeGuest();
  const sockets = new Sockets(guest.server);
  sockets.setRunning(true);
  sockets.listen(5000, host);
  guest.connect();
  const call = (from: number, to = 5000) => guest.post(21, Buffer.concat([port(from), port(to)]));
  return { guest, sockets, host, call, open: (from = 2000) => guest.open(offersIn(call(from))[0], 7) };
}

test("a guest's call is offered as Linux expects, carries data both ways, and is rescinded once both directions have ended", async () => {
  const { guest, host, call } = machine();
  const [offer] = offersIn(call(2000));
  expect([guidFromBytes(offer.bytes, 8), guidFromBytes(offer.bytes, 24)]).toEqual([guidFromBytes(port(5000)), guidFromBytes(port(2000))]);
  expect([offer.bytes.readUInt16LE(56) & 0x2000, offer.bytes[64]]).toEqual([0x2000, 0]);
  const channel = guest.open(offer);
  for (const data of ["question", ""]) channel.send(packet(data));
  expect(await host.connection.write(Buffer.from("answer"))).toBe(true);
  expect([host.events, guest.take()]).toEqual([["question", "ended"], []]);
  await host.connection.end();
  expect([texts(channel), types(guest.take())]).toEqual([["answer", ""], [RESCIND]]);
});

test("a call is refused if nothing listens, if there are too many, or if it comes to a service from a port that any user can bind", () => {
  const { sockets, call } = machine();
  sockets.listen(7, listener({ isService: true }));
  expect(types([...call(2000, 5001), ...call(1024, 7)])).toEqual([23, 23]);
  for (let count = 0; count < MAX_CONNECTIONS; count++) expect(types(call(2000 + count))).toEqual([1]);
  expect(types([...call(9000), ...call(1023, 7), ...call(1023, 7)])).toEqual([23, 1, 23]);
});

test("the host's call is offered again until the guest has run for five seconds", async () => {
  const { guest, sockets } = machine();
  const refused = expect(sockets.connect(22, listener().accept)).rejects.toThrow(
    "nothing in the guest accepts connections on vsock port 22",
  );
  sockets.setRunning(false);
  await vi.advanceTimersByTimeAsync(60_000);
  expect(offersIn(guest.take()).map(({ bytes }) => bytes[64])).toEqual([1]);
  sockets.setRunning(true);
  await vi.advanceTimersByTimeAsync(5000);
  await refused;
  expect([types(guest.take()), vi.getTimerCount()]).toEqual([[...Array(5).fill([RESCIND, 1]).flat(), RESCIND], 0]);
});

test("a guest that is short of the host's time gets longer to accept", async () => {
  const guest = new FakeGuest();
  let instructions = 0;
  const sockets = new Sockets(guest.server, () => ({ halts: 0n, instructions: (instructions += 100_000) }));
  sockets.setRunning(true);
  guest.connect();
  const connected = sockets.connect(22, listener().accept);
  await vi.advanceTimersByTimeAsync(10_000);
  guest.open(offersIn(guest.take())[0]);
  await expect(connected).resolves.toBeUndefined();
});

test("each side is held back by the other's reader", async () => {
  const held = [];
  const { host, open } = machine(listener({ receive: () => new Promise((resolve) => held.push(resolve)) }));
  const channel = open();
  let sent = 0;
  while (channel.send(packet(Buffer.alloc(4096)))) sent += 4096;
  expect(sent).toBeLessThan(RECEIVE_WINDOW + channel.outgoing.size);
  for (const resolve of held.splice(0)) resolve();
  const written = vi.fn();
  void host.connection.write(Buffer.alloc(100_000, "x")).then(written);
  await vi.advanceTimersByTimeAsync(0);
  expect([host.events.join("").length, written.mock.calls]).toEqual([sent, []]);
  expect(texts(channel).join("")).toHaveLength(100_000);
  await vi.waitFor(() => expect(written).toHaveBeenCalledWith(true));
});

test("a connection that the host closes at once is rescinded only when the guest has answered, or has had time to", async () => {
  const { guest, host, open } = machine();
  const channel = open();
  void host.connection.write(Buffer.from("last words"));
  host.connection.close();
  expect([texts(channel), guest.take()]).toEqual([["last words", ""], []]);
  channel.send(packet(""));
  expect(types(guest.take())).toEqual([RESCIND]);
  open(2001);
  host.connection.close();
  await vi.advanceTimersByTimeAsync(5000);
  expect(types(guest.take())).toEqual([RESCIND]);
});

test("a write fails if the guest has ended its direction and then takes nothing, as when it has closed its socket", async () => {
  const { host, open } = machine();
  const channel = open();
  const written = host.connection.write(Buffer.alloc(100_000));
  await vi.advanceTimersByTimeAsync(100_000);
  channel.send(packet(""));
  await vi.advanceTimersByTimeAsync(20_000);
  channel.receive();
  await vi.advanceTimersByTimeAsync(20_000);
  expect(host.events).toEqual(["ended"]);
  await vi.advanceTimersByTimeAsync(10_000);
  expect(await written).toBe(false);
});

test.each([[words(1, 100, 0, 0)], [words(9, 0)], [words()]])("a malformed packet closes its connection (%#)", (payload) => {
  const { guest, host, open } = machine();
  open().send(payload);
  expect([host.events, types(guest.take())]).toEqual([["closed"], [RESCIND]]);
});

test("a kernel that is started by kexec hears nothing of the connections before it", async () => {
  const { guest, host, open } = machine();
  open();
  expect(guest.contact()).toBe(true);
  await undefined;
  expect([host.events, types(guest.post(3))]).toEqual([["closed"], [4]]);
});

test("in a copy, a service's connection goes on with its unsent data, and a user's ends", () => {
  const { guest, sockets, call, open } = machine();
  const [service, copy] = [listener({ isService: true }), listener({ isService: true })];
  sockets.listen(7, service);
  const ofUser = open();
  const channel = guest.open(offersIn(call(1000, 7))[0], 7);
  void service.connection.write(Buffer.alloc(50_000, "x"));

  const [saved, bus] = [sockets.save(), guest.replaceServer()];
  const restored = new Sockets(guest.server);
  restored.listen(7, copy);
  restored.restore(saved);
  guest.server.restore(bus);
  expect(guest.take()).toEqual([]);
  guest.server.proceed();
  expect(guest.take()).toEqual([words(RESCIND, 0, ofUser.offer.id)]);
  channel.send(packet("still here"));
  expect([texts(channel).join("").length, copy.events]).toEqual([50_000, ["still here"]]);
});
