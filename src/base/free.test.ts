import { expect, test } from "vitest";
import { freeBuffer } from "./free.ts";

test("a freed buffer is gone from all of its views", () => {
  const whole = new Uint8Array(4096);
  freeBuffer(whole.subarray(8, 16));
  expect([whole.length, whole.buffer.byteLength]).toEqual([0, 0]);
});
