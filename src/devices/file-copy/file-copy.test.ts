// Acts as the guest's daemon, and spells out the offsets. test/file-copy.long.test.ts has Linux's own daemons do so.
import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { noise } from "../../disk/testing/fakes.ts";
import { Status } from "../integration/protocol.ts";
import { connectDriver } from "../integration/testing/fake-driver.ts";
import { TICK_SECONDS } from "../integration/ticker.ts";
import { FileCopy } from "./file-copy.ts";

const [START, WRITE, FINISH, CANCEL] = [0, 1, 2, 3];
const CONTENT = noise(10_000);
const elapse = (seconds) => vi.advanceTimersByTimeAsync(seconds * 1000);

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

function start(saved?) {
  const offer = vi.fn();
  const device = new FileCopy({ offer }, { checkAlive() {} });
  if (saved) device.restore(saved.device);
  const driver = connectDriver(device.service, [1, 1], saved?.channel);
  device.setRunning(true);
  const copy = (path = "/a/größe", read = async (offset) => CONTENT.subarray(offset, offset + 7000)) =>
    device.copy({ path, size: CONTENT.length, overwrite: true }, read);
  /** Answers the next requests with these statuses, and gives their bodies. */
  const serve = async (...statuses) => {
    const bodies = [];
    for (const status of statuses) bodies.push((await elapse(0), Buffer.from(driver.answer(undefined, status))));
    await elapse(0);
    return bodies;
  };
  const operations = async (...statuses) => (await serve(...statuses)).map((body) => body[0]);
  return { device, driver, offer, copy, serve, operations };
}

test("the service is offered at the first copy, and a file arrives in pieces", async () => {
  const { offer, copy, serve } = start();
  expect(offer).not.toHaveBeenCalled();
  const done = copy();
  const [first, ...pieces] = await serve(0, 0, 0, 0, 0);
  await done;
  const text = (at) => first.toString("utf16le", at, at + 520).split("\0")[0];
  expect([text(556), text(36), first.readUInt32LE(1076), first.readUInt32LE(1080)]).toEqual(["/a/", "größe", 3, 10_000]);
  expect(pieces.pop()[0]).toBe(FINISH);
  expect(pieces.map((piece) => piece.readUInt32LE(40))).toEqual([0, 6144, 7000]);
  expect(Buffer.concat(pieces.map((piece) => piece.subarray(52, 52 + piece.readUInt32LE(48)))).equals(CONTENT)).toBe(true);
  expect(offer).toHaveBeenCalledOnce();
});

test("a copy waits for the daemon to start, and one that fails later is cancelled", async () => {
  const { copy, operations } = start();
  const outcome = expect(copy()).rejects.toThrow("cannot copy to /a/größe: the disk is full");
  await operations(Status.FAIL);
  await elapse(TICK_SECONDS);
  expect(await operations(0, Status.DISK_FULL, 0)).toEqual([START, WRITE, CANCEL]);
  await outcome;
  const unread = expect(copy("/b", () => Promise.reject(new Error("unreadable")))).rejects.toThrow("unreadable");
  expect(await operations(0, 0)).toEqual([START, CANCEL]);
  await unread;
});

test("a file that was never opened is not cancelled, since that would delete it", async () => {
  const { driver, copy, operations } = start();
  const outcome = expect(copy()).rejects.toThrow("the file exists");
  await operations(Status.ALREADY_EXISTS);
  await outcome;
  await expect(copy(`/${"é".repeat(130)}`)).rejects.toThrow("258 bytes");
  expect(driver.answer()).toBeUndefined();
});

test("a machine that is saved during a copy cancels it when it is restored", async () => {
  const { device, driver, copy, operations } = start();
  void copy("/a", () => new Promise(() => {}));
  await operations(0);
  const restored = start({ device: device.save(), channel: driver.handler.save() });
  expect(await restored.operations(0)).toEqual([CANCEL]);
  expect(restored.offer).toHaveBeenCalledOnce();
});
