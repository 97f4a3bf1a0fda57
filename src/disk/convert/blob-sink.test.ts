import { expect, test } from "vitest";
import { MiB } from "../../base/size.ts";
import { BlobSink } from "./blob-sink.ts";

test("long runs, holes and writes out of order all land in their places", async () => {
  const expected = Buffer.alloc(100 * MiB);
  const sink = new BlobSink();
  const writes = [
    [7, 20 * MiB],
    [20 * MiB + 7, 50 * MiB],
    [99 * MiB, 5],
    [0, 3],
    [75 * MiB, 0],
    [70 * MiB + 7, 1],
  ];
  for (const [position, length] of writes) {
    const bytes = Buffer.alloc(length, `at ${position}`);
    expected.set(bytes, position);
    sink.write(position, bytes);
    bytes.fill(0xff);
  }
  sink.setSize(expected.length);
  expect(expected.equals(Buffer.from(await sink.toBlob().arrayBuffer()))).toBe(true);
});
