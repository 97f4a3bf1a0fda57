import { expect, test } from "vitest";
import { parseShares } from "./options.ts";

test("options are taken from the end, and tags count up", () => {
  expect(parseShares(["a,b", "mem:1M,ro", "dir,tag=src,uid=1000,fmask=111", { source: "x", tag: "y" }])).toMatchObject([
    { source: "a,b", tag: "share", readOnly: false, uid: 0 },
    { source: "mem:1M", tag: "share1", readOnly: true },
    { source: "dir", tag: "src", uid: 1000, fileMask: 0o111 },
    { source: "x", tag: "y" },
  ]);
});

test.each([
  [[""], "source must be"],
  [["a,tag=../x"], "tag must have"],
  [["a,tag="], "tag must have"],
  [["a,uid=me"], "uid must be"],
  [["a,fmask=9"], "fileMask must be"],
  [["a", "b,tag=share"], 'two shares have the tag "share"'],
  [Array.from("abcdefghi"), "at most 8"],
])("%j is refused", (inputs, message) => {
  expect(() => parseShares(inputs)).toThrow(message);
});
