import { createCipheriv } from "node:crypto";
import { closeSync, openSync, readSync } from "node:fs";
import fc from "fast-check";
import { expect, test } from "vitest";
import { MiB } from "../../base/size.ts";
import { compress, COMPRESSORS } from "../testing/kernels.ts";
import { compressionOf, unpack } from "./unpack.ts";

fc.configureGlobal({ seed: 1 });

const noise = (length) => createCipheriv("aes-128-ctr", Buffer.alloc(16), Buffer.alloc(16)).update(Buffer.alloc(length));

function machineCode(length) {
  const bytes = Buffer.alloc(length);
  const file = openSync(process.execPath, "r");
  readSync(file, bytes, 0, length, 12 * MiB);
  closeSync(file);
  return bytes;
}

async function expectRoundTrip(command, input) {
  const payload = compress(command, input);
  expect(input.equals(await unpack(compressionOf(payload), payload))).toBe(true);
}

const MIXED = Buffer.concat([machineCode(MiB / 2), noise(200_000), Buffer.alloc(9 * MiB, "abc"), machineCode(5000)]);

test.each([...Object.values(COMPRESSORS), "xz -0 --block-size=3MiB --check=sha256 -T2", "xz --lzma2=preset=0,lc=1,lp=3,pb=4"])(
  "code, noise and long runs come back from %s",
  (command) => expectRoundTrip(command, MIXED),
);

test("zstd reaches back further than 32 MiB", () => {
  const far = noise(MiB / 4);
  return expectRoundTrip(COMPRESSORS.zstd, Buffer.concat([far, Buffer.alloc(70 * MiB), far]));
});

test("the x86 filter is undone where opcodes crowd each other", () => {
  const crowded = noise(MiB / 4).map((byte) => [0xe8, 0xe9, 0x00, 0xff, 0x01, 0xfe, byte, byte][byte & 7]);
  return expectRoundTrip(COMPRESSORS.xz, crowded);
});

test.each(["lz4", "lzma"])("%s copies matches of any distance and length", (name) => {
  const run = fc.tuple(fc.uint8Array({ minLength: 1, maxLength: 24, size: "max" }), fc.integer({ min: 1, max: 400 }));
  const inputs = fc.array(run, { minLength: 1, maxLength: 40, size: "max" });
  return fc.assert(
    fc.asyncProperty(inputs, (runs) =>
      expectRoundTrip(COMPRESSORS[name], Buffer.concat(runs.map(([pattern, length]) => Buffer.alloc(length, pattern)))),
    ),
    { numRuns: 25 },
  );
});

test.each(Object.keys(COMPRESSORS))("damaged %s data ends in an error or in the stated size", async (name) => {
  const input = machineCode(20_000);
  const payload = compress(COMPRESSORS[name], input);
  const cut = Buffer.concat([payload.subarray(0, payload.length >> 1), payload.subarray(-4)]);
  await expect(unpack(name, cut)).rejects.toThrow();
  await fc.assert(
    fc.asyncProperty(fc.nat(payload.length - 5), fc.integer({ min: 1, max: 255 }), async (at, flip) => {
      const damaged = payload.map((byte, index) => (index === at ? byte ^ flip : byte));
      const output = await unpack(name, damaged).catch(() => input);
      expect(output.length).toBe(input.length);
      if (name === "xz" || name === "gzip") expect(input.equals(output)).toBe(true);
    }),
  );
});
