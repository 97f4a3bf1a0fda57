// Hyper-V's integration services, with the stock hv_utils and hv_kvp_daemon.
import { setTimeout as sleep } from "node:timers/promises";
import { afterAll, beforeAll, expect, test } from "vitest";
import { Machine } from "../src/index.ts";
import { pairsInGuest } from "./support/kvp.ts";

const PATIENTLY = { timeout: 30_000, interval: 200 };

let vm: Machine;
beforeAll(async () => {
  vm = await Machine.start();
  await vm.exec("true");
});
afterAll(() => vm.stop());

test("the guest's heart beats", async () => {
  await expect.poll(() => vm.inspect("integration/heartbeat/beats"), PATIENTLY).toBeGreaterThan(0);
  expect(await vm.health()).toBe("ok");
});

async function expectHostDate(machine) {
  const guestDate = async () => Number((await machine.exec("date +%s")).stdout);
  await expect.poll(guestDate, PATIENTLY).toBeGreaterThan(1_700_000_000);
  const [before, guest, after] = [Date.now() / 1000, await guestDate(), Date.now() / 1000];
  expect(guest).toBeGreaterThan(before - 1.1);
  expect(guest).toBeLessThan(after + 0.1);
}

test("after a pause, and in a restored copy, the guest has the host's date", async ({ onTestFinished }) => {
  await vm.exec("date -s 2001-01-01");
  await vm.pause();
  const snapshot = await vm.save();
  await sleep(1500);
  await vm.resume();
  await expectHostDate(vm);
  const copy = await Machine.restore(snapshot);
  onTestFinished(() => copy.stop());
  await expectHostDate(copy);
});

test("pairs pass both ways", async () => {
  await vm.kvp.set("größe", "groß 😀");
  await vm.kvp.set("other", "x");
  expect(await vm.kvp.delete("other")).toBe(true);
  expect(await pairsInGuest(vm)).toEqual([["größe", "groß 😀"]]);

  await vm.exec("cat > /var/lib/hyperv/.kvp_pool_1", { stdin: "result".padEnd(512, "\0") + "passed".padEnd(2048, "\0") });
  expect(await vm.kvp.list()).toEqual({ result: "passed" });
  expect(await vm.inspect("integration/kvp/guest")).toEqual({ result: "passed" });
  expect(await vm.kvp.list("system")).toMatchObject({ ProcessorArchitecture: "x86_64" });
});

test("a restart is clean, and the guest is given its pairs again", async () => {
  await vm.exec("rm /var/lib/hyperv/.kvp_pool_0; echo unsynced > /root/note");
  await vm.restart();
  expect((await vm.exec("cat /root/note; dmesg | grep -c 'EXT4.*recovery'")).stdout).toBe("unsynced\n0\n");
  await expect.poll(() => pairsInGuest(vm), PATIENTLY).toEqual([["größe", "groß 😀"]]);
});

test("a shutdown powers the guest off, even a paused one", async () => {
  await vm.pause();
  await vm.shutdown();
  expect(vm.halt).toMatchObject({ reason: "power-off" });
  expect(await vm.health()).toBe("no-contact");
  await expect(vm.kvp.list()).rejects.toThrow("powered off");
});
