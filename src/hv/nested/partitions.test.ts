// The life of child partitions, and the pages that pay for them.
import { beforeEach, expect, test } from "vitest";
import { MAX_CHILDREN, MAX_VPS_OF_CHILD } from "../../abi/nested.ts";
import { PARTITION_SELF } from "../hypercalls/protocol.ts";
import { quads } from "../testing/long-mode.ts";
import { Puppet } from "../testing/puppet.ts";
import { COST } from "./pool.ts";
import * as wire from "./protocol.ts";
import { CHILD_RAM, PARENT, PuppetParent, RWX, SPARE_RAM } from "./testing/puppet-parent.ts";

const parent = new PuppetParent(Puppet.shared(PARENT));
beforeEach(() => parent.start());

async function withdraw(id: bigint): Promise<number[]> {
  const { done, output } = await parent.attempt("withdrawMemory", quads(id, 0), 512);
  return Array.from({ length: done }, (_, index) => Number(output.readBigUInt64LE(index * 8)));
}

test("the guest is told that it is a parent with the integrated scheduler", async () => {
  const { rbx } = await parent.puppet.run("0fa2", { rax: 0x4000_0003n });
  expect(rbx & 1n).toBe(1n);
  const property = await parent.call("getPartitionProperty", quads(PARTITION_SELF, wire.Property.integratedSchedulerEnabled));
  expect(property.readBigUInt64LE()).toBe(1n);
});

test("each step fails until its pages are deposited, and all of them come back in the end", async () => {
  expect(await parent.status("createPartition", wire.CreatePartitionInput.encode({}))).toBe("insufficientMemory");
  const id = await parent.createPartition();
  const steps = [
    ["initializePartition", quads(id), 0, COST.initialization],
    ["createVp", wire.CreateVpInput.encode({ partition: id }), 0, COST.vp],
    ["mapGpaPages", quads(id, 0, RWX, CHILD_RAM), 1, 2 * COST.table],
  ] as const;
  const deposited = [];
  for (const [name, input, reps, cost] of steps) {
    deposited.push(...(await parent.deposit(id, cost - 1)));
    expect(await parent.status(name, input, reps), name).toBe("insufficientMemory");
    deposited.push(...(await parent.deposit(id, 1)));
    expect(await parent.status(name, input, reps), name).toBe("success");
  }
  expect(await withdraw(id)).toEqual([]);
  expect(await parent.status("deletePartition", quads(id))).toBe("invalidPartitionState");
  await parent.call("finalizePartition", quads(id));
  expect(await parent.status("deletePartition", quads(id))).toBe("operationDenied");
  expect((await withdraw(id)).sort()).toEqual(deposited.sort());
  expect(await withdraw(PARTITION_SELF)).toEqual([]);
  await parent.call("deletePartition", quads(id));
  expect(await withdraw(PARTITION_SELF)).toHaveLength(1);
  expect(await parent.status("initializePartition", quads(id))).toBe("invalidPartitionId");
  expect(await parent.createPartition()).toBeGreaterThan(id);
});

test("a page is deposited once, and is then of no other use", async () => {
  const child = await parent.createChild();
  const [page] = await parent.deposit(child.id, 1);
  expect(await parent.status("depositMemory", quads(PARTITION_SELF, SPARE_RAM, page), 2)).toBe("operationDenied");
  expect(await withdraw(PARTITION_SELF)).toEqual([]);
  expect(await parent.attempt("mapGpaPages", quads(child.id, 0, RWX, SPARE_RAM, page), 2)).toMatchObject({
    status: "operationDenied",
    done: 1,
  });
});

test("only the parent's RAM can be deposited or mapped", async () => {
  const child = await parent.createChild();
  for (const page of [PARENT.ram / 4096, 0xfee00, 2n ** 32n, -1]) {
    expect(await parent.status("depositMemory", quads(child.id, page), 1)).toBe("invalidParameter");
    expect(await parent.status("mapGpaPages", quads(child.id, 0, RWX, page), 1)).toBe("invalidParameter");
  }
  expect(await parent.status("mapGpaPages", quads(child.id, 0, RWX + wire.MAP.large, SPARE_RAM + 1), 1)).toBe("invalidAlignment");
  expect(await parent.status("mapGpaPages", quads(child.id, 2n ** 40n, RWX, SPARE_RAM), 1)).toBe("invalidParameter");
});

test("past a limit, a call is refused", async () => {
  const child = await parent.createChild();
  const vp = (index: number) => parent.status("createVp", wire.CreateVpInput.encode({ partition: child.id, vp: index }));
  expect([await vp(0), await vp(MAX_VPS_OF_CHILD), await vp(MAX_VPS_OF_CHILD - 1)]).toEqual([
    "invalidVpIndex",
    "invalidVpIndex",
    "success",
  ]);
  for (let count = 1; count < MAX_CHILDREN; count++) await parent.createPartition();
  await expect(parent.createPartition()).rejects.toThrow("noResources");
});

test("a child's time stands still while it is frozen", async () => {
  const child = await parent.createChild();
  const set = (code: number, value: number) => parent.call("setPartitionProperty", quads(child.id, code, value));
  const time = async () => (await child.run("0f32", { rcx: 0x4000_0020 }), child.get("rax"));
  await set(wire.Property.timeFreeze, 1);
  await set(wire.Property.referenceTime, 1234);
  expect([await time(), await time()]).toEqual([1234n, 1234n]);
  await set(wire.Property.timeFreeze, 0);
  await expect.poll(time).toBeGreaterThan(1234n);
  expect(await parent.status("setPartitionProperty", quads(child.id, wire.Property.timeFreeze, 2))).toBe("propertyValueOutOfRange");
  expect(await parent.status("getPartitionProperty", quads(child.id, 0x7777))).toBe("unknownProperty");
});
