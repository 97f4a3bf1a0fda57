import { expect, test } from "vitest";
import { HaltError } from "../base/halt.ts";
import { SerialConsole } from "../devices/serial/console.ts";
import { showingKernelTraces, TraceFinder } from "./kernel-traces.ts";

function tracesIn(lines) {
  const traces = [];
  const finder = new TraceFinder((trace) => traces.push(trace));
  for (const character of lines.join("\n")) finder.push(character);
  finder.flush();
  return traces;
}

const OOPS = ["BUG: kernel NULL pointer dereference", "PGD 0", "Oops: 0002 [#1] SMP", "RIP: 0010:broken+0x5", "---[ end trace 0 ]---"];

test("an oops is found from its cause to its end, and a warning is not", () => {
  const warning = ["------------[ cut here ]------------", "WARNING: CPU: 0", "---[ end trace 0 ]---"];
  expect(tracesIn([...warning, "driver: loading", ...OOPS, "note: insmod exited"])).toEqual([OOPS]);
});

test("a panic comes once, with the lines that lead to it", () => {
  const panic = ["VFS: Cannot open root device", "Kernel panic - not syncing: VFS", "Kernel Offset: disabled"];
  expect(tracesIn([...panic, "---[ end Kernel panic - not syncing: VFS ]---"])).toEqual([panic]);
});

test("a trace that is cut short is kept, and a flood is not", () => {
  expect(tracesIn(OOPS.slice(0, 4))).toEqual([OOPS.slice(0, 4)]);
  expect(tracesIn(Array(50).fill(OOPS).flat())).toHaveLength(4);
});

/** Runs a command under which the guest prints `text`, and then ends with `halt`. */
async function failUnder(text, halt, lastPanic?) {
  const vm = { console: new SerialConsole({}), lastPanic: undefined };
  let shown = "";
  const work = async () => {
    await vm.console.receive(Buffer.from(text));
    vm.lastPanic = lastPanic;
    throw new HaltError(halt);
  };
  const error = await showingKernelTraces(vm, (more) => (shown += more), work).catch((cause) => cause);
  return { shown, reason: error.halt.reason };
}

test("after a timeout, the end of the console is shown, and cannot drive the terminal", async () => {
  const { shown } = await failUnder(`first\r\n${"more\r\n".repeat(29)}\x1b[2J\x1b]52;c;AAAA\x07last\b\u202e`, { reason: "timeout" });
  expect(shown).toBe(`tabvisor: the end of the guest's console:\n${"  more\n".repeat(29)}  last\\u0008\\u202e\n`);
});

test("a crash kernel's power-off is no success, and a panic that missed the console is shown from its log", async () => {
  const result = await failUnder("", { reason: "power-off" }, { message: "crashed", log: "Call Trace:\n" });
  expect(result).toEqual({ reason: "crash", shown: "tabvisor: the end of the guest's log:\n  Call Trace:\n" });
});
