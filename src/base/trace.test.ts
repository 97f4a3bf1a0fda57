import { expect, test } from "vitest";
import { updateAcross } from "./inspect.ts";
import { Trace, traceClock } from "./trace.ts";

const label = (name, category = "scsi") => ({ category, name, detail: "LUN 0" });

test("a completion joins its request, in whatever order they come", () => {
  const trace = new Trace();
  trace.begin("a", label("first"));
  trace.begin("b", label("second"));
  expect(trace.end("b", ({ name }) => `${name} done`)).toBe(true);
  expect(trace.end("b", () => "again")).toBe(false);
  const [first, second] = trace.events();
  expect(first).toMatchObject({ name: "first", pending: true });
  expect(second).toMatchObject({ result: "second done", duration: expect.any(Number) });
  expect(second.pending).toBeUndefined();
});

test("it keeps only the latest events", async () => {
  const trace = new Trace();
  await updateAcross(trace, "capacity", 100);
  for (let i = 0; i < 1010; i++) trace.begin(`${i}`, label(`${i}`));
  expect(trace.events().map(({ name }) => Number(name))).toEqual(Array.from({ length: 100 }, (_, i) => 910 + i));
});

test("a new capacity keeps the latest events that fit", async () => {
  const trace = new Trace();
  for (let i = 0; i < 300; i++) trace.record(label(`${i}`));
  await updateAcross(trace, "capacity", 5000);
  expect(trace.events()).toHaveLength(300);
  await updateAcross(trace, "capacity", 120);
  expect(trace.events().map(({ name }) => Number(name))).toEqual(Array.from({ length: 120 }, (_, i) => 180 + i));
});

test("filters combine, and late events take their place in time", () => {
  const trace = new Trace();
  const earlier = traceClock() - 5;
  for (const name of ["READ(10)", "WRITE(10)", "READ(16)"]) trace.record(label(name));
  trace.record(label("HvSignalEvent", "hypercall"), undefined, earlier);
  const names = (filter) => trace.events(filter).map(({ name }) => name);
  expect(names({})[0]).toBe("HvSignalEvent");
  expect(names({ search: "lun read" })).toEqual(["READ(10)", "READ(16)"]);
  expect(names({ categories: ["scsi"], limit: 2 })).toEqual(["WRITE(10)", "READ(16)"]);
});
