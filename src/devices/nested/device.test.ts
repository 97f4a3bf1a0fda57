import { beforeEach, expect, test } from "vitest";
import { query } from "../../base/inspect.ts";
import { MiB } from "../../base/size.ts";
import { Trace } from "../../base/trace.ts";
import { ALWAYS } from "../../hv/nested/faults.ts";
import { CHILD_RAM, PARENT, PuppetParent, RWX, SPARE_RAM } from "../../hv/nested/testing/puppet-parent.ts";
import { quads } from "../../hv/testing/long-mode.ts";
import { Puppet } from "../../hv/testing/puppet.ts";
import { Nested } from "./device.ts";
import { parseFailure } from "./failures.ts";

const parent = new PuppetParent(Puppet.shared(PARENT));
let nested: Nested;
beforeEach(async () => {
  // The puppet is paused whenever a test acts.
  nested = new Nested(parent.puppet.partition, { whilePaused: async (action) => action() });
  await parent.start();
});

test("a restored child goes on from its intercept, with its memory and its pool", async () => {
  const child = await parent.createChild();
  await child.map(0x800, [SPARE_RAM]);
  const { rip, length } = await child.run("66480f6ec0 ec 660f7e03", { rax: 42, rbx: 0x80_0000 });
  const [saved, seen] = [nested.save(), query(nested)];
  expect(seen).toMatchObject({ children: [{ state: "active", memory: { present: 2 * MiB + 4096, inLargePages: 2 * MiB } }] });
  nested.reset();
  expect(query(nested)).toMatchObject({ children: [], ram: { deposited: { bytes: 0 } } });
  nested.restore(saved);
  expect(query(nested)).toEqual(seen);
  await child.set({ rip: rip + BigInt(length) });
  await child.resume();
  expect(parent.memory.readU32(SPARE_RAM * 4096)).toBe(42);
});

test("injected failures take their turns, and change nothing", async () => {
  const child = await parent.createChild();
  for (const text of ["HvMapGpaPages=insufficientContiguousMemory,after=1,times=2", "0x4b=insufficientRootMemory"]) {
    await nested.addFailure(parseFailure(text));
  }
  const statuses = [];
  for (let page = 0x800; page < 0x805; page++) statuses.push(await parent.status("mapGpaPages", quads(child.id, page, RWX, CHILD_RAM), 1));
  expect(statuses).toEqual([
    "success",
    "insufficientContiguousMemory",
    "insufficientContiguousMemory",
    "insufficientRootMemory",
    "success",
  ]);
  expect(query(nested)).toMatchObject({
    children: [{ memory: { present: 2 * MiB + 2 * 4096 } }],
    failures: [{ call: "mapGpaPages", hits: 2 }, { hits: 1 }],
  });

  await nested.addFailure(parseFailure("notifyLongSpinWait=timeOut,times=always"));
  expect(await parent.puppet.hypercall(0x1_0008, 0)).toBe(0x78n);
  await nested.clearFailures();
  expect(await parent.puppet.hypercall(0x1_0008, 0)).toBe(0n);
});

test("the trace names the parent's calls and the child's intercepts", async () => {
  const trace = new Trace();
  parent.puppet.partition.traceHypercalls(trace);
  trace.enabled = true;
  await (await parent.createChild()).run("ee", { rdx: 0x3f8 });
  const lines = trace.events().map(({ name, detail }) => `${name}: ${detail}`);
  trace.enabled = false;
  expect(lines).toContain("HvMapGpaPages: partition 2, 1 page from 0x0, rwx, 2 MiB each");
  expect(lines.slice(-2)).toEqual([
    "HvDispatchVp: partition 2, VP 0",
    "IoPortIntercept: partition 2, VP 0, write to port 0x3f8, at 0x10000",
  ]);
});

test("a failure that cannot be understood is refused", () => {
  expect(parseFailure("createVp=11,times=always")).toEqual({ code: 0x4e, status: 11, after: 0, times: ALWAYS, hits: 0 });
  expect(() => parseFailure("createVp")).toThrow("is not of the form CALL=STATUS");
  expect(() => parseFailure("createVP=success")).toThrow(/status.*one of invalidHypercallCode/);
  expect(() => parseFailure("makeVp=11")).toThrow(/call.*the name of a hypercall/);
  expect(() => parseFailure("createVp=11,times=0")).toThrow(/times/);
});
