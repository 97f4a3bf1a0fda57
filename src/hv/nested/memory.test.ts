// A child reaches the pages that its parent has mapped, as far as their rights go, and no others.
import { beforeEach, expect, test } from "vitest";
import { ACCESS_EXECUTE, ACCESS_READ, ACCESS_WRITE } from "../../abi/nested.ts";
import { PAGE_SIZE } from "../../base/size.ts";
import { CODE, code, quads } from "../testing/long-mode.ts";
import { Puppet } from "../testing/puppet.ts";
import * as wire from "./protocol.ts";
import { PARENT, type PuppetChild, PuppetParent, RWX, RX, SPARE_RAM } from "./testing/puppet-parent.ts";

/** A page of the child's that is not mapped at first. */
const [PAGE, ADDRESS] = [0x800, 0x80_0000];
const SPARE = SPARE_RAM * PAGE_SIZE;
const [LOAD, STORE, JUMP] = ["8b03", "8903", "ffe3"];
/** Repeats an instruction of two bytes until it has long been translated. */
const hot = (hex: string) => `b9400d0300 ${hex} ffc9 75fa`;

const parent = new PuppetParent(Puppet.shared(PARENT));
let child: PuppetChild;
beforeEach(async () => {
  await parent.start();
  child = await parent.createChild();
});

async function touch(hex: string, rbx = ADDRESS, rax = 7) {
  const { exit, access, body } = await child.run(hex, { rbx, rax });
  return exit === "blocked" ? "done" : [exit, access, Number(wire.MemoryIntercept.read(body).gpa)];
}

test("each right is checked, and the intercept says what was tried", async () => {
  parent.memory.write(SPARE, code("f4"));
  const all = async () => [await touch(LOAD), await touch(STORE, ADDRESS + 8), await touch(JUMP)];
  const refusals = (exit: string) => [
    [exit, ACCESS_READ, ADDRESS],
    [exit, ACCESS_WRITE, ADDRESS + 8],
    [exit, ACCESS_EXECUTE, ADDRESS],
  ];
  const [read, write, execute] = refusals("gpaIntercept");
  expect(await all()).toEqual(refusals("unmappedGpa"));
  await child.map(PAGE, [0], wire.MAP.noAccess);
  expect(await all()).toEqual([read, write, execute]);
  await child.map(PAGE, [SPARE_RAM], wire.MAP.read);
  expect(await all()).toEqual(["done", write, execute]);
  await child.map(PAGE, [SPARE_RAM], RX);
  expect(await all()).toEqual(["done", write, "done"]);
  expect(parent.memory.readU32(SPARE + 8)).toBe(0);
  await child.map(PAGE, [SPARE_RAM]);
  expect(await all()).toEqual(["done", "done", "done"]);
  expect(parent.memory.readU32(SPARE + 8)).toBe(7);
});

test("translated code follows a page that moves, and loses one that is taken away", async () => {
  await child.map(PAGE, [SPARE_RAM]);
  expect(await touch(hot(STORE), ADDRESS, 1)).toBe("done");
  await child.map(PAGE, [SPARE_RAM + 1]);
  await child.set({ rip: CODE, rax: 2, activity: 0 });
  await child.resume();
  expect([parent.memory.readU32(SPARE), parent.memory.readU32(SPARE + PAGE_SIZE)]).toEqual([1, 2]);
  await parent.call("unmapGpaPages", quads(child.id, PAGE, 0), 1);
  await child.set({ rip: CODE, rax: 3, activity: 0 });
  expect((await child.resume()).exit).toBe("unmappedGpa");
  expect(parent.memory.readU32(SPARE + PAGE_SIZE)).toBe(2);
});

test("two children and their parent run the same code at one address, each on its own memory", async () => {
  const other = await parent.createChild(undefined, SPARE_RAM);
  const count = "b9400d0300 ff03 ffc9 75fa 8b03";
  for (const total of [200_000n, 400_000n]) {
    for (const each of [child, other]) expect((await each.run(count, { rbx: 0x3_0000 }), await each.get("rax"))).toBe(total);
    expect((await parent.puppet.run(count, { rbx: 0x3_0000n })).rax).toBe(total);
  }
});

test("a store across two pages happens whole or not at all", async () => {
  await child.map(PAGE, [SPARE_RAM]);
  expect(await touch(STORE, ADDRESS + PAGE_SIZE - 2, 0x1111_1111)).toEqual(["unmappedGpa", ACCESS_WRITE, ADDRESS + PAGE_SIZE]);
  expect(parent.memory.readU32(SPARE + PAGE_SIZE - 4)).toBe(0);
  await child.map(PAGE + 1, [SPARE_RAM + 7]);
  await child.resume();
  expect([parent.memory.readU32(SPARE + PAGE_SIZE - 4), parent.memory.readU32(SPARE + 7 * PAGE_SIZE)]).toEqual([0x1111_0000, 0x1111]);
});

test("the child's page tables are its memory too", async () => {
  // The child's second GiB gets a directory in the page that is not mapped.
  child.write(0x2008, quads(ADDRESS | 3));
  parent.memory.write(SPARE, quads(0x83));
  const translate = async () => {
    const input = wire.TranslateInput.encode({ partition: child.id, page: 0x4_0005n });
    return wire.TranslateOutput.read(await parent.call("translateVirtualAddress", input));
  };
  expect(await touch(LOAD, 0x4000_0000)).toEqual(["unmappedGpa", ACCESS_READ, ADDRESS]);
  expect((await translate()).result).not.toBe(0);
  await child.map(PAGE, [SPARE_RAM], wire.MAP.read);
  expect(await translate()).toMatchObject({ result: 0, page: 5n });
  expect(await touch(LOAD, 0x4000_0000)).toEqual(["gpaIntercept", ACCESS_WRITE, ADDRESS]);
  await child.map(PAGE, [SPARE_RAM]);
  expect(await touch(LOAD, 0x4000_0000)).toBe("done");
  expect(parent.memory.readU64(SPARE)).toBe(0xa3n);
});

test("an exception whose stack is missing is delivered once the parent has mapped that", async () => {
  expect((await child.run("0f0b", { rsp: ADDRESS + PAGE_SIZE })).exit).toBe("unmappedGpa");
  await child.map(PAGE, [SPARE_RAM]);
  await child.resume();
  expect([await child.get("r15"), parent.memory.readU64(SPARE + PAGE_SIZE - 40)]).toEqual([6n, BigInt(CODE)]);
});

test("pages are marked when they are read and written, even within a large page", async () => {
  const states = async (flags = 0) => [...(await parent.call("getGpaPagesAccessStates", quads(child.id, flags, PAGE), 3)).subarray(0, 3)];
  await child.map(PAGE, [SPARE_RAM], RWX + wire.MAP.large);
  await expect(states()).rejects.toThrow("operationDenied");
  await parent.call("setPartitionProperty", quads(child.id, wire.Property.gpaPageAccessTracking, 1));
  await touch(LOAD);
  for (let round = 0; round < 2; round++) {
    await touch(hot(STORE), ADDRESS + PAGE_SIZE);
    expect(await states(wire.ACCESS_STATE.clearDirty)).toEqual([1, 3, 0]);
    expect(await states()).toEqual([1, 1, 0]);
  }
  await touch(STORE);
  await child.map(PAGE, [SPARE_RAM + 9]);
  expect(await states(wire.ACCESS_STATE.clearAccessed | wire.ACCESS_STATE.clearDirty)).toEqual([3, 1, 0]);
  expect(await states()).toEqual([0, 0, 0]);
});
