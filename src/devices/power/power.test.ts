import { expect, test } from "vitest";
import { Power } from "./power.ts";

function requestsAfter(...writes) {
  const requests = [];
  const power = new Power((request) => requests.push(request));
  for (const [port, value, size = 1] of writes) power.write(port, value, size);
  return requests;
}

test("Linux's sequence for S5 powers off", () => {
  expect(requestsAfter([0x401, 0x80], [0x400, (5 << 2) | 0x20])).toEqual(["power-off"]);
});

test("either reset register resets", () => {
  expect(requestsAfter([0x433, 1], [0xcf9, 0x02], [0xcf9, 0x06])).toEqual(["reset", "reset"]);
});

test("other writes do nothing", () => {
  expect(requestsAfter([0x400, 5 << 2], [0x400, (3 << 2) | 0x20], [0x401, 0x34], [0x433, 2], [0xcf9, 4, 4])).toEqual([]);
});
