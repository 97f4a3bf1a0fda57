// The files that grow while a machine runs.
import { readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { afterAll, expect, test, vi } from "vitest";
import { Machine } from "tabvisor";
import { scratch, start, TABVISOR, tabvisor } from "./support/command.ts";
import { print, tinyGuest, UNDEFINED_OPCODE } from "./support/tiny-guests.ts";

const { folder, file } = scratch(afterAll);
const read = (name) => readFileSync(join(folder, name), "utf8");
const hypercallsIn = (name) => JSON.parse(read(name)).traceEvents.filter(({ cat }) => cat === "hypercall").length;
/** mov ebx, COUNT; then mov ecx, 0x10008; vmcall; dec ebx; jnz back */
const hypercalls = (count) => [
  0xbb,
  ...new Uint8Array(Uint32Array.of(count).buffer),
  0xb9,
  8,
  0,
  1,
  0,
  0x0f,
  1,
  0xc1,
  0xff,
  0xcb,
  0x75,
  0xf4,
];

test("a run that crashes leaves all of its console and its trace, which is longer than any buffer", async () => {
  const kernel = file("busy", tinyGuest(print("\x1b[1mfirst"), hypercalls(30_000), print("last"), UNDEFINED_OPCODE));
  file("console.log", "an earlier run's log, which was longer");
  const result = await tabvisor(["run", "--kernel", kernel, "--trace", "trace.json", "--console-log", "console.log"], { cwd: folder });
  expect([result.code, read("console.log"), hypercallsIn("trace.json")]).toEqual([125, "\x1b[1mfirstlast", 30_000]);
  expect(statSync(join(folder, "trace.json")).mode & 0o777).toBe(0o600);
});

test("the trace of a process that is killed is still JSON", async () => {
  const kernel = file("idle", tinyGuest(hypercalls(5), [0xfb, 0xf4]));
  const { child, ended } = start(process.execPath, [TABVISOR, "run", "--kernel", kernel, "--trace", "killed.json"], { cwd: folder });
  await vi.waitFor(() => expect(hypercallsIn("killed.json")).toBe(5), 120_000).finally(() => child.kill("SIGKILL"));
  await ended;
  expect(hypercallsIn("killed.json")).toBe(5);
});

test("a log takes the place of no input and of no other output, and none takes its place", async () => {
  const kernel = file("spin", tinyGuest());
  const kept = file("kept", "x".repeat(512));
  const refusal = (options) => expect(Machine.start({ kernel, memory: "128M", ...options })).rejects;
  await refusal({ consoleLog: kept, disks: [kept] }).toThrow("would destroy");
  await refusal({ trace: kept, dump: `${folder}/./kept` }).toThrow("two outputs are the same file");
  expect(read("kept")).toHaveLength(512);
  const vm = await Machine.start({ kernel, memory: "128M", consoleLog: kept });
  await expect(vm.saveTo(kept).finally(() => vm.stop())).rejects.toThrow("in use as a log");
});
