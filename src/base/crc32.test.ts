import { gzipSync } from "node:zlib";
import fc from "fast-check";
import { expect, test } from "vitest";
import { crc32 } from "./crc32.ts";

test("it agrees with zlib, whole or in two parts", () => {
  fc.assert(
    fc.property(fc.uint8Array({ maxLength: 100, size: "max" }), fc.nat(100), (bytes, split) => {
      const gzip = gzipSync(bytes);
      const expected = gzip.readUInt32LE(gzip.length - 8);
      expect(crc32(bytes)).toBe(expected);
      expect(crc32(bytes.subarray(split), crc32(bytes.subarray(0, split)))).toBe(expected);
    }),
    { seed: 1 },
  );
});
