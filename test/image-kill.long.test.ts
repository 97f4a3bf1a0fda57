// A process writes, discards and resizes an image in place, and is killed at a random moment. Other programs judge what is left.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { build } from "esbuild";
import { beforeAll, expect, test } from "vitest";
import { MiB } from "../src/base/size.ts";
import { noise, readDisk } from "../src/disk/testing/fakes.ts";
import { contentOf, qemuImg, scratchFolder, using } from "../src/disk/testing/files.ts";
import { VHD_KINDS } from "../src/disk/testing/vhd-kinds.ts";
import { Expectation, seededRandom, steps } from "../src/disk/testing/workload.ts";

const KILLS = Number(process.env.TABVISOR_KILLS ?? 200);
const SIZE = 8 * MiB;
const path = scratchFolder();

interface Format {
  /** Makes the image `file`, of `SIZE` bytes. */
  make(file: string): void | Promise<void>;
  /** Throws if another implementation finds fault with the image, or reads anything but `content` from it. */
  judge(file: string, content: Buffer): void | Promise<void>;
  /** See `Workload`. */
  maxSize?: number;
}

/** `qemu-img check` fails for a leaked cluster too. */
function judgeQcow2(file: string, content: Buffer) {
  qemuImg("check", "-f", "qcow2", file);
  qemuImg("convert", "-f", "qcow2", file, path("judged"));
  expect(readFileSync(path("judged")).equals(content)).toBe(true);
}

const FORMATS: Record<string, Format> = {
  "plain.qcow2": { make: (file) => void qemuImg("create", "-f", "qcow2", file, `${SIZE}`), judge: judgeQcow2, maxSize: SIZE },
  "shared.qcow2": {
    make(file) {
      writeFileSync(path("parent"), noise(SIZE));
      writeFileSync(path("changed"), noise(SIZE).fill("text", MiB, 5 * MiB));
      qemuImg("convert", "-c", "-O", "qcow2", "-o", "cluster_size=1k,refcount_bits=64", "-B", "parent", "-F", "raw", path("changed"), file);
      qemuImg("snapshot", "-c", "before", file);
    },
    judge: judgeQcow2,
    maxSize: SIZE,
  },
};
for (const [name, { make, judge }] of Object.entries(VHD_KINDS)) FORMATS[name] = { make: (file) => make(file, SIZE), judge, maxSize: SIZE };

// A bundle starts in a fraction of the time that the sources take.
beforeAll(async () => {
  const entryPoints = [join(import.meta.dirname, "support/image-worker.ts")];
  await build({ entryPoints, outfile: path("worker.mjs"), bundle: true, platform: "node", format: "esm" });
});

test.each(Object.keys(FORMATS))(`%s keeps every flushed write through ${KILLS} kills`, async (name) => {
  const { make, judge, maxSize } = FORMATS[name]!;
  const file = path(name);
  await make(file);
  const below = seededRandom(7);
  const { sectorSize, discardZeroes } = await using(file, (disk) => disk);
  let content = await using(file, readDisk);
  for (let kill = 0; kill < KILLS; kill++) {
    const workload = { seed: below(2 ** 30), size: content.length, sectorSize, maxSize };
    const worker = spawn(process.execPath, [path("worker.mjs"), file, JSON.stringify(workload)], { stdio: ["ignore", "pipe", "inherit"] });
    const closed = once(worker, "close");
    let completed = 0;
    worker.stdout.on("data", (dots) => (completed += dots.length));
    await Promise.race([closed, once(worker.stdout, "data")]);
    await sleep(below(60));
    worker.kill("SIGKILL");
    expect(await closed).toEqual([null, "SIGKILL"]);

    const expected = new Expectation(content, discardZeroes);
    for (const step of steps(workload)) {
      expected.started(step);
      if (completed-- === 0) break;
      expected.completed(step);
    }
    content = await contentOf(file);
    expected.check(content);
    await judge(file, content);
  }
});
