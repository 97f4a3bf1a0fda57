import fc from "fast-check";
import { expect, test } from "vitest";
import { ConfigError } from "./errors.ts";
import { guidFromBytes, guidToBytes, parseGuid } from "./guid.ts";

test("either case and braces are accepted, and nothing else", () => {
  expect(parseGuid("{BA6163D9-04A1-4D29-B605-72E2FFB1DC7F}")).toBe("ba6163d9-04a1-4d29-b605-72e2ffb1dc7f");
  expect(() => parseGuid("ba6163d904a14d29b60572e2ffb1dc7f")).toThrow(ConfigError);
});

test("any 16 bytes survive a trip through text", () => {
  const anyBytes = fc.uint8Array({ minLength: 16, maxLength: 16 });
  fc.assert(
    fc.property(anyBytes, (bytes) => void expect(guidToBytes(guidFromBytes(bytes))).toEqual(bytes)),
    { seed: 1 },
  );
});
