import { expect, test } from "vitest";
import { ConfigError, errorMessage, oneLine } from "./errors.ts";
import { Log } from "./log.ts";
import { escapeControls } from "./text.ts";

test.each([
  ["cannot open https://h/a.vhd?sp=r&se=2026-01-01T00:00:00Z&sig=a,b: 403", "cannot open https://h/a.vhd: 403"],
  ['disk "diff:x:HTTP://me:p@ss@h/a#key": bad', 'disk "diff:x:HTTP://h/a": bad'],
  ["http://h/a?rscd=attachment; filename=a&sig=s is empty", "http://h/a is empty"],
  ["(see http://h/a,parent=http://me:pw@h/b?sig=s).", "(see http://h/a,parent=http://h/b)."],
  ["is what?.img there? See http://h/a@2.", "is what?.img there? See http://h/a@2."],
])("the message %j has no secrets", (text, shown) => {
  const log = new Log();
  log.logger("disk").warn(text);
  expect([new ConfigError(text).message, errorMessage(new TypeError(text)), log.entries[0].message]).toEqual([shown, shown, shown]);
});

test("controls that a terminal would act on are taken out of a line, and escaped in JSON", () => {
  const name = "a\u009b31m\u202eb\u2066\u200b\u{e0041}\u007f\u2028é";
  expect(oneLine(name)).toBe(String.raw`a 31m\u202eb\u2066\u200b\udb40\udc41 é`);
  const json = escapeControls(JSON.stringify({ name }, null, 2));
  expect(json).toMatch(/^[\n -~é]+$/);
  expect(JSON.parse(json)).toEqual({ name });
});
