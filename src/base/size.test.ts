import { expect, test } from "vitest";
import { ConfigError } from "./errors.ts";
import { alignDown, alignUp, formatExactSize, formatSize, GiB, MiB, parseAddress, parseSize } from "./size.ts";

test.each([
  ["512M", 512 * MiB],
  ["1.5GiB", 1.5 * GiB],
  [" 64 kb ", 65536],
  ["100", 100],
  [4096, 4096],
])("%j is %i bytes", (text, size) => expect(parseSize(text)).toBe(size));

test.each(["", "M", "-1M", "1X", "1e3", "0.5", "1,5G", "99999P", NaN])("%j is refused", (text) => {
  expect(() => parseSize(text)).toThrow(ConfigError);
});

test("an address is hexadecimal or a size", () => {
  expect(["0x4000000", "64M", 0].map(parseAddress)).toEqual([64 * MiB, 64 * MiB, 0]);
  for (const bad of ["0x", "0xffffffffffffffff", "top"]) expect(() => parseAddress(bad)).toThrow("is not an address");
});

test("sizes are shown in the largest unit that fits", () => {
  expect([0, 1, 1023, 1024, 1.5 * GiB].map(formatSize)).toEqual(["0 bytes", "1 byte", "1023 bytes", "1 KiB", "1.5 GiB"]);
});

test("an exact size never looks like its neighbour", () => {
  const sizes = [3 * GiB, 3073 * MiB, 3 * GiB + 4096, 128 * MiB - 1, 1.5 * GiB, 512];
  expect(sizes.map(formatExactSize)).toEqual(["3 GiB", "3073 MiB", "3145732 KiB", "134217727 bytes", "1.5 GiB", "512 bytes"]);
});

test("alignment works above 4 GiB", () => {
  expect([alignUp(5 * GiB + 1, MiB), alignDown(5 * GiB + 1, MiB)]).toEqual([5 * GiB + MiB, 5 * GiB]);
});
