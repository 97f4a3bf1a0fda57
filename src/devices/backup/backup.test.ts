// Acts as the guest's driver and daemon. test/backup.test.ts has Linux do so.
import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { Status } from "../integration/protocol.ts";
import { PATIENCE_SECONDS } from "../integration/service.ts";
import { connectDriver } from "../integration/testing/fake-driver.ts";
import { TICK_SECONDS } from "../integration/ticker.ts";
import { Backup, FREEZE_SECONDS } from "./backup.ts";

const [CHECK, FREEZE, THAW] = [2, 5, 6];
const elapse = (seconds) => vi.advanceTimersByTimeAsync(seconds * 1000);
const forever = () => new Promise<void>(() => {});

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

function start(saved?) {
  const backup = new Backup({ checkAlive() {}, isPaused: false });
  if (saved) backup.restore(saved.device);
  const driver = connectDriver(backup.service, [5, 0], saved?.channel);
  backup.setRunning(true);
  /** Answers each request that comes, up to `count`, and gives their operations. */
  const serve = async (count = Infinity, status: number = Status.OK) => {
    const operations = [];
    for (let body; operations.length < count && (await elapse(0), (body = driver.answer(undefined, status)));) operations.push(body[0]);
    await elapse(0);
    return operations;
  };
  return { backup, driver, serve };
}

test("an action runs only while the guest is frozen, and one that fails is followed by a thaw too", async () => {
  const { backup, serve } = start();
  const action = vi.fn(() => Promise.reject(new Error("no room")));
  const outcome = expect(backup.whileFrozen(action)).rejects.toThrow("no room");
  expect([await serve(1), action.mock.calls.length]).toEqual([[CHECK], 0]);
  expect(await serve()).toEqual([FREEZE, THAW]);
  await outcome;
  expect(backup.inspect().frozen).toBe(false);
});

test("actions that overlap share one freeze, which lasts until both have ended", async () => {
  const { backup, serve } = start();
  let finish;
  const both = Promise.all([backup.whileFrozen(() => new Promise((resolve) => (finish = resolve))), backup.whileFrozen(async () => {})]);
  expect(await serve()).toEqual([CHECK, FREEZE]);
  finish();
  expect(await serve()).toEqual([THAW]);
  await both;
});

test.each(["refused", "cancelled", "late"])("a freeze that is %s is followed by a thaw", async (fate) => {
  const { backup, serve } = start();
  const [action, cancel] = [vi.fn(), new AbortController()];
  const outcome = expect(backup.whileFrozen(action, cancel.signal)).rejects.toThrow(/failed to freeze|aborted|900 seconds/);
  await serve(1);
  if (fate === "cancelled") cancel.abort();
  if (fate === "late") await elapse(FREEZE_SECONDS + 1000);
  expect([...(await serve(1, fate === "refused" ? Status.FAIL : Status.OK)), ...(await serve())]).toEqual([FREEZE, THAW]);
  await outcome;
  expect([action.mock.calls, backup.inspect().frozen]).toEqual([[], false]);
});

test("a thaw that fails is tried again until it works", async () => {
  const { backup, serve } = start();
  const done = backup.whileFrozen(async () => {});
  await serve(2);
  for (let turn = 0; turn < 100; turn++) {
    expect(await serve(Infinity, Status.FAIL)).toEqual([THAW]);
    await elapse(TICK_SECONDS);
  }
  await done;
  expect(await serve()).toEqual([THAW]);
  await elapse(100);
  expect(await serve()).toEqual([]);
});

test("a copy of a frozen guest is thawed", async () => {
  const { backup, driver, serve } = start();
  void backup.whileFrozen(forever);
  await serve();
  expect(await start({ device: backup.save(), channel: driver.handler.save() }).serve()).toEqual([THAW]);
});

test("an action fails if the guest restarts meanwhile, and the new boot is left alone", async () => {
  const { backup, serve } = start();
  const outcome = expect(backup.whileFrozen(async () => backup.reset())).rejects.toThrow("restarted while it was frozen");
  expect(await serve()).toEqual([CHECK, FREEZE]);
  await outcome;
});

test("a guest without the daemon is never asked to freeze", async () => {
  const { backup, serve } = start();
  const outcome = expect(backup.whileFrozen(forever)).rejects.toThrow("it needs the hv_utils driver and hv_vss_daemon");
  const asked = new Set();
  for (let waited = 0; waited <= PATIENCE_SECONDS; waited += TICK_SECONDS) {
    for (const operation of await serve(1, Status.FAIL)) asked.add(operation);
    await elapse(TICK_SECONDS);
  }
  await outcome;
  expect([...asked]).toEqual([CHECK]);
});
