import { execFileSync } from "node:child_process";
import { expect, test } from "vitest";
import { unzstdCluster } from "./decompress.ts";

const SIZE = 4096;
const CLUSTER = Uint8Array.from({ length: SIZE }, (_, index) => (index * index) % 251);
const frame = (bytes) => execFileSync("zstd", ["-c"], { input: bytes });

test("a zstd cluster may have several frames, with other bytes after them", async () => {
  const packed = Buffer.concat([frame(CLUSTER.subarray(0, 1000)), frame(CLUSTER.subarray(1000)), Buffer.from("the next cluster")]);
  expect(await unzstdCluster(packed, SIZE)).toEqual(CLUSTER);
});

test("a zstd cluster that is too long, too short or damaged is refused", async () => {
  const packed = frame(CLUSTER);
  await expect(unzstdCluster(packed, SIZE - 1)).rejects.toThrow("too long");
  await expect(unzstdCluster(packed, SIZE + 1)).rejects.toThrow("not a zstd frame");
  await expect(unzstdCluster(packed.with(100, packed[100] ^ 1), SIZE)).rejects.toThrow("damaged");
});
