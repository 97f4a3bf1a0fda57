import { readFileSync } from "node:fs";
import fc from "fast-check";
import { expect, test } from "vitest";
import { ConfigError } from "../../base/errors.ts";
import { describeVariable } from "./describe.ts";
import { decodeNvramFile, encodeNvramFile } from "./file-format.ts";

const VERSION_1 = new Uint8Array(readFileSync(new URL("testing/version-1.nvram", import.meta.url)));
const SEED = { seed: 9, numRuns: 300 };

test("a file of version 1 is read, described, and written back the same", () => {
  const variables = decodeNvramFile(VERSION_1, "old");
  expect(variables.map(describeVariable)).toMatchObject([
    {
      name: "db",
      flags: "NV,BS,RT,AT",
      timestamp: "2024-01-01 00:00:01",
      summary: "Fixture; 2 hashes",
      signatures: [{ subject: "Fixture" }, { value: "01".repeat(32) }, {}],
    },
    { name: "Own", flags: "NV,BS,RT,AT", summary: "hello" },
    { name: "Boot000A", bootEntry: { active: true, description: "Débian", path: "\\EFI\\debian\\shimx64.efi", arguments: "quiet" } },
    { name: "BootOrder", order: ["Boot000A", "Boot0100"] },
    { name: "Boot0100", summary: expect.stringMatching(/^0102 \(.*truncated/) },
  ]);
  expect(variables[1].signer).toHaveLength(32);
  expect(encodeNvramFile(variables)).toEqual(VERSION_1);
});

test("any variables come back as they were written", () => {
  const name = fc.array(fc.integer({ min: 1, max: 0xffff }), { minLength: 1 }).map((units) => String.fromCharCode(...units));
  const variable = fc.record({ name, vendor: fc.uuid(), attributes: fc.constantFrom(3, 7, 0x27), data: fc.uint8Array({ minLength: 1 }) });
  fc.assert(
    fc.property(fc.uniqueArray(variable, { selector: (each) => each.name }), (variables) => {
      expect(decodeNvramFile(encodeNvramFile(variables), "file")).toEqual(variables);
    }),
    SEED,
  );
});

test("a file that is changed, cut or extended anywhere is refused by name", () => {
  const at = fc.oneof(fc.nat(24), fc.nat(VERSION_1.length - 1));
  const damaged = fc.oneof(
    fc.tuple(at, fc.integer({ min: 1, max: 255 })).map(([index, bits]) => VERSION_1.with(index, VERSION_1[index] ^ bits)),
    at.map((end) => VERSION_1.subarray(0, end)),
    fc.uint8Array({ minLength: 1 }).map((extra) => Uint8Array.of(...VERSION_1, ...extra)),
  );
  fc.assert(
    fc.property(damaged, (file) => {
      expect(() => decodeNvramFile(file, "vars.nvram")).toThrow(ConfigError);
      expect(() => decodeNvramFile(file, "vars.nvram")).toThrow("vars.nvram");
    }),
    SEED,
  );
});

test("a file of a later version says so", () => {
  expect(() => decodeNvramFile(VERSION_1.with(8, 2), "new")).toThrow(
    "new is an NVRAM file of version 2, and this tabvisor reads version 1",
  );
});
