import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { parseTour } from "./format.ts";

const FIXTURE = readFileSync(new URL("../../test/fixtures/tour-version-1.json", import.meta.url), "utf8");
const parse = (bytes) => parseTour(bytes, "talk.json", ["vmbus", "trace"]);
const withScene = (fields) => JSON.stringify({ tour: 1, scenes: [{ title: "A", text: "B", ...fields }] });

test("a tour of version 1 opens", () => {
  const [first, second, third] = parse(Buffer.from(FIXTURE));
  expect(first).toEqual({ ...JSON.parse(FIXTURE).scenes[0], machine: { memory: "256M", paravisor: true } });
  expect(second).toMatchObject({ machine: { memory: "1G", disks: ["mem:4G"] }, boot: false, steps: [] });
  expect(third.machine).toBe(first.machine);
});

test("it reads the same as Windows saves it", () => {
  const text = `\ufeff${FIXTURE.replaceAll("\n", "\r\n")}`;
  for (const bytes of [Buffer.from(text), Buffer.from(text, "utf16le"), Buffer.from(text, "utf16le").swap16()]) {
    expect(parse(bytes)).toEqual(parse(Buffer.from(FIXTURE)));
  }
  for (const encoding of ["latin1", "utf16le"]) expect(() => parse(Buffer.from(FIXTURE, encoding))).toThrow("save it as UTF-8");
});

test("a panel is named as the page shows it", () => {
  expect(parse(Buffer.from(withScene({ panel: " VMBus " })))[0].panel).toBe("vmbus");
});

test.for([
  ["{", "talk.json: it is not JSON"],
  ["[]", "it must be an object"],
  ['{ "tour": 2, "scenes": [], "new": 1 }', '"tour" must be 1'],
  [" ".repeat(2 ** 20 + 1), "up to 1 MiB"],
  [withScene({ titel: "A" }), 'scene 1: there is no field "titel"'],
  [withScene({ panel: "disks" }), 'there is no panel "disks"'],
  [withScene({ machine: "memory=9G" }), "too much"],
  [withScene({ machine: "disks=mem:1G" }), 'no parameter "disks"'],
  [withScene({ steps: ["ls"] }), "step 1: it must be an object with one of run, "],
  [withScene({ steps: [{ run: "ls\nls" }] }), "must be one line"],
  [withScene({ steps: [{ run: "ls", sleep: 1 }] }), 'there is no field "sleep"'],
  [withScene({ steps: [{ addDisk: "mem:lots" }] }), "not a size"],
  [withScene({ steps: [{ move: true }, { sleep: 1 }] }), "must be the last step"],
])("a mistake is named before anything plays: %#", ([text, message]) => {
  expect(() => parse(Buffer.from(text))).toThrow(message);
});
