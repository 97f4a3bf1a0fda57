import fc from "fast-check";
import { expect, test } from "vitest";
import { LogPage } from "./log-page.ts";

test("an entry is a level, a 16-bit length and UTF-8, which another thread's view reads", () => {
  const page = LogPage.create();
  page.append("warn", "é");
  page.append("debug", "");
  expect([...new Uint8Array(page.buffer, 16, 8)]).toEqual([1, 2, 0, 0xc3, 0xa9, 3, 0, 0]);
  expect(new LogPage(page.buffer).take()).toEqual([
    { level: "warn", text: "é" },
    { level: "debug", text: "" },
  ]);
});

test.for([65_532, 65_533, 65_534, 65_535, 65_536, 200_000])("a text of %i bytes overflows nothing", (length) => {
  const page = LogPage.create(256 * 1024);
  const fits = length <= 0xffff;
  expect(page.append("info", "x".repeat(length))).toBe(fits);
  page.append("error", "next");
  expect(page.take().map(({ text }) => text.length)).toEqual(fits ? [length, 4] : [4]);
  expect(page.dropped).toBe(fits ? 0 : 1);
});

test("each entry is read whole or counted as dropped, also as the counts of bytes wrap", () => {
  const entry = fc.record({ level: fc.constantFrom("error", "warn", "info", "debug"), text: fc.string({ unit: "binary", maxLength: 24 }) });
  fc.assert(
    fc.property(fc.array(fc.array(entry)), (batches) => {
      const page = LogPage.create(64);
      new Uint32Array(page.buffer, 0, 2).fill(2 ** 32 - 20);
      let dropped = 0;
      for (const batch of batches) {
        const kept = batch.filter(({ level, text }) => page.append(level, text));
        expect(page.take()).toEqual(kept);
        dropped += batch.length - kept.length;
      }
      expect(page.dropped).toBe(dropped);
    }),
  );
});

test("a page that its writer has ruined is read without an error", () => {
  fc.assert(
    fc.property(fc.uint8Array({ minLength: 80, maxLength: 80 }), (bytes) => {
      const page = LogPage.create(64);
      new Uint8Array(page.buffer).set(bytes);
      expect(page.take().length).toBeLessThanOrEqual(22);
      expect(page.take()).toEqual([]);
    }),
  );
});
