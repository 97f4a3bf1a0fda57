// Acts as the guest's drivers. test/integration.test.ts has Linux do so.
import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { LOST_AFTER_SECONDS } from "./heartbeat.ts";
import { IntegrationServices } from "./services.ts";
import { connectDriver } from "./testing/fake-driver.ts";
import { TICK_SECONDS } from "./ticker.ts";
import { Heartbeat, KvpEnumerate, KvpSet, Shutdown, Status, TimeV4 } from "./protocol.ts";
import { PATIENCE_SECONDS } from "./service.ts";

const elapse = (seconds) => vi.advanceTimersByTimeAsync(seconds * 1000);
let services;

beforeEach(() => {
  vi.useFakeTimers();
  services = new IntegrationServices({ now: () => 1000, referenceTime: () => 77n });
  services.setRunning(true);
});
afterEach(() => void vi.useRealTimers());

function connect(name, version) {
  return connectDriver(
    services.devices.find(({ offer }) => offer.name === name),
    version,
  );
}

test("a shutdown waits for the driver, and reports a refusal", async () => {
  const accepted = services.requestShutdown(true);
  const guest = connect("shutdown", [3, 2]);
  guest.send(new Uint8Array(8));
  expect(Shutdown.read(guest.answer()).flags).toBe(2);
  await accepted;
  const refused = services.requestShutdown(false);
  guest.answer(undefined, Status.FAIL);
  await expect(refused).rejects.toThrow("refused to shut down");
});

test("a guest that speaks no known version gets no request, and the caller learns what it lacks", async () => {
  const guest = connect("shutdown", [9, 9]);
  const outcome = expect(services.requestShutdown(false)).rejects.toThrow("it needs the hv_utils driver");
  await elapse(PATIENCE_SECONDS);
  await outcome;
  expect(guest.answer()).toBeUndefined();
});

test("health follows the heartbeat, and a pause does not count against it", async () => {
  expect(services.heartbeat.health).toBe("no-contact");
  const guest = connect("heartbeat", [3, 0]);
  services.setRunning(false);
  await elapse(1000);
  expect(services.heartbeat.health).toBe("ok");
  services.setRunning(true);
  await elapse(LOST_AFTER_SECONDS + TICK_SECONDS);
  expect(services.heartbeat.health).toBe("lost");
  guest.answer((body) => Heartbeat.write(body, { sequence: Heartbeat.read(body).sequence + 1n }));
  await elapse(0);
  expect(services.heartbeat.health).toBe("ok");
});

test("the date is stepped at the start and after a skip, even one during a request", async () => {
  const guest = connect("time sync", [4, 0]);
  services.timeSync.step();
  expect(TimeV4.read(guest.answer())).toMatchObject({ hostTime: 116_444_736_010_000_000n, referenceTime: 77n, flags: 1 });
  await elapse(0);
  expect(TimeV4.read(guest.answer()).flags).toBe(1);
  await elapse(6);
  expect(TimeV4.read(guest.answer()).flags).toBe(2);
});

test("pairs go both ways, and the host's are sent again after a boot", async () => {
  const guest = connect("key-value", [4, 0]);
  const stored = services.kvp.set("größe", "😀");
  guest.answer();
  await stored;
  const listed = services.kvp.list("guest");
  guest.answer((body) => KvpEnumerate.write(body, { key: "__proto__", value: "text" }));
  await elapse(0);
  guest.answer(undefined, Status.NO_MORE_ITEMS);
  expect(Object.entries(await listed)).toEqual([["__proto__", "text"]]);
  guest.handler.close();
  expect(KvpSet.read(connect("key-value", [4, 0]).answer())).toMatchObject({ pool: 0, key: "größe", value: "😀", valueSize: 6 });
});

test.each([
  ["", "", "cannot be empty"],
  ["a\0", "", "no NUL"],
  ["k".repeat(255), "", "254 characters"],
  ["key", "€".repeat(700), "2046 bytes"],
])("a pair that the guest could not hold is refused (%#)", async (key, value, message) => {
  await expect(services.kvp.set(key, value)).rejects.toThrow(message);
});
