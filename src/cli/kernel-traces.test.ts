import { expect, test } from "vitest";
import { TraceFinder } from "./kernel-traces.ts";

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
