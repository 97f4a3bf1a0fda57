// A machine's workers end with it, and it ends with any of them.
import { setTimeout } from "node:timers/promises";
import { wrap } from "comlink";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { Machine } from "tabvisor";
import { host } from "../src/host/node.ts";
import { churn, uncollectedMachines } from "./support/churn.ts";
import { scratch } from "./support/command.ts";
import { collect, settledMemory } from "./support/host-memory.ts";
import { watchWorkers } from "./support/node-workers.ts";
import { FILLING, tinyGuest } from "./support/tiny-guests.ts";

const { file } = scratch(afterAll);

test("however a machine starts, nothing is left of it once it has stopped", async () => {
  const workers = watchWorkers();
  await churn([...tinyGuest(FILLING)], 1);
  await settledMemory();
  expect([workers.size, uncollectedMachines()]).toEqual([0, 0]);
});

test("a start outlasts collections of garbage", async () => {
  const collecting = setInterval(() => collect(), 200);
  onTestFinished(() => clearInterval(collecting));
  await using vm = await Machine.start({ memory: "128M" });
  expect(vm.state).toBe("running");
});

test("a worker whose port has been closed is not taken for dead", async () => {
  const { port1, port2 } = new MessageChannel();
  const deaths = [];
  const worker = host.startWorker("vmm", port2, (cause) => deaths.push(cause.message));
  onTestFinished(() => worker.terminate());
  await wrap(port1).ping();
  port1.close();
  await setTimeout(500);
  expect(deaths).toEqual([]);
});

describe("when a worker dies", () => {
  const disk = file("held.img", Buffer.alloc(4096));
  let snapshot: Blob;

  beforeAll(async () => {
    const vm = await Machine.start({ memory: "128M" });
    snapshot = await vm.save().finally(() => vm.stop());
  });

  // In the order in which they start. Each machine takes the disk that the last one held as it died.
  test.for(["vmm", "vp", "pager"].map((kind, index) => ({ kind, index })))(
    "every call rejects with the cause: $kind",
    async ({ kind, index }) => {
      const workers = watchWorkers();
      const vm = await Machine.restore(snapshot, { lazy: true });
      onTestFinished(() => vm.stop());
      await vm.disks.add(disk);
      const { port1, port2 } = new MessageChannel();
      const pending = [vm.exec("sleep 1000"), vm.spawn("cat").exited, vm.console.waitFor("never"), vm.migrate(port1), vm.save()];
      const outcomes = Promise.allSettled(pending);
      await [...workers][index]!.terminate();
      const message = `the ${kind} worker failed: it exited with code 1`;
      expect(await vm.waitForHalt()).toEqual({ reason: "failure", message });
      const later = await Promise.allSettled([vm.inspect("vmbus"), vm.pause(), vm.exec("true"), vm.disks.list()]);
      for (const outcome of [...(await outcomes), ...later]) expect(outcome).toMatchObject({ reason: { name: "HaltError", message } });
      expect([vm.state, workers.size]).toEqual(["stopped", 0]);
      port2.close();
    },
  );
});
