import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { FakeGuest, words } from "../../vmbus/testing/fake-guest.ts";
import { Adder } from "./device.ts";

function connect() {
  const [guest, adder] = [new FakeGuest(), new Adder()];
  guest.server.offer(adder);
  const channel = guest.open(guest.connect()[0]);
  const sums = () => channel.receiveAll().map(({ payload }) => payload.readUInt32LE(0));
  return { guest, adder, channel, sums };
}

test("a request that is too short is counted, and the next one works", () => {
  const { adder, channel, sums } = connect();
  for (const payload of [words(2, 0), words(), words(3, 0)]) channel.send(payload);
  expect(sums()).toEqual([2, 2, 5]);
  expect(adder.inspect()).toEqual({ requests: 3, badRequests: 1 });
});

test("a machine that is saved with both rings full loses no reply", () => {
  const { guest, channel, sums } = connect();
  let sent = 0;
  while (channel.send(words(1, 0))) sent++;
  const saved = guest.replaceServer();
  guest.server.offer(new Adder());
  guest.server.restore(saved);
  guest.server.proceed();
  expect(sums()).toEqual(Array.from({ length: sent }, (_, index) => index + 1));
});

test("the guide shows this code", () => {
  const read = (path: string) => readFileSync(new URL(path, import.meta.url), "utf8");
  const sources = ["state.proto", "device.ts", "module.ts", "device.test.ts"].map(read);
  const blocks = [...read("../../../docs/adding-a-device.md").matchAll(/^```(?:ts|proto)\n(.*?)^```/gms)].map(([, code]) => code);
  expect(blocks).toHaveLength(4);
  for (const [index, block] of blocks.entries()) expect(sources[index]).toContain(block);
});
