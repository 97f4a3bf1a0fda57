import { rmSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { workerHost } from "../../host/node-worker.ts";
import { openDisk } from "../open.ts";
import { parseDisk } from "../spec.ts";
import { noise, readDisk } from "../testing/fakes.ts";
import { scratchFolder } from "../testing/files.ts";
import { withKeptBase } from "./kept-base.ts";

const path = scratchFolder();

/** The disk's content, after its first sector has been given `written`. */
async function visit(written?: Uint8Array) {
  const disk = await openDisk(await withKeptBase(parseDisk(`diff:${path("layer")}:${path("image")}`), workerHost), workerHost);
  if (written) await disk.write(0, [written]);
  return readDisk(disk).then((bytes) => Buffer.from(bytes)).finally(() => disk.close());
}

test("a layer outlives the replacement of its image, and a new layer takes the new image", async () => {
  writeFileSync(path("image"), noise(4096, 1));
  const content = await visit(noise(512, 2));
  writeFileSync(path("image"), noise(8192, 3));
  expect(await visit()).toEqual(content);
  rmSync(path("layer"));
  expect(await visit()).toEqual(Buffer.from(noise(8192, 3)));
  writeFileSync(path("image"), noise(4096, 4));
  expect(await visit()).toEqual(Buffer.from(noise(8192, 3)));
});
