import { execFileSync } from "node:child_process";
import { readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { alignUp, GiB, KiB, MiB } from "../../base/size.ts";
import { writeNodeImage } from "../../host/node-sink.ts";
import { OverlayDisk } from "../layers/overlay-disk.ts";
import { noise, readDisk } from "../testing/fakes.ts";
import { contentOf, qemuImg, scratchFolder, using } from "../testing/files.ts";
import { BlobSink } from "./blob-sink.ts";
import { convertDisk } from "./convert.ts";
import { OUTPUT_FORMATS } from "./formats.ts";

const path = scratchFolder();
const qemuName = (format: string) => (format === "vhd" ? "vpc" : format);
const convert = (disk, format, file, options?) => writeNodeImage(file, (sink) => convertDisk(disk, format, sink, options));

describe.each(OUTPUT_FORMATS)("%s", (format) => {
  const check = (file: string) => ["qcow2", "vhdx"].includes(format) && qemuImg("check", file);

  test.each([512, 17 * 16 * 512 * 40, 9 * MiB + 1536])("a disk of %d bytes is the same to qemu-img and to us", async (size) => {
    const content = noise(size).fill(0, size >> 3, size >> 1);
    const [source, file] = [path("source"), path(`${size}.${format}`)];
    writeFileSync(source, content);
    await using(source, (disk) => convert(disk, format, file));
    check(file);
    const padded = Buffer.concat([content], format === "vhd" ? alignUp(size, MiB) : size);
    writeFileSync(path("padded"), padded);
    expect(qemuImg("compare", "-f", "raw", "-F", qemuName(format), path("padded"), file)).toBe("Images are identical.\n");
    expect(JSON.parse(qemuImg("info", "--output=json", "-f", qemuName(format), file))["virtual-size"]).toBe(padded.length);
    expect((await contentOf(file)).equals(padded)).toBe(true);

    const sink = new BlobSink();
    await using(source, (disk) => convertDisk(disk, format, sink));
    writeFileSync(file, Buffer.from(await sink.toBlob().arrayBuffer()));
    expect((await contentOf(file)).equals(padded)).toBe(true);
  });

  test("a sparse disk of 1 TiB stays sparse", async () => {
    const disk = OverlayDisk.empty(512, 2 ** 31);
    const places = [0, 512 * MiB - 4096, 4 * GiB - 4096, 1024 * GiB - 8192];
    for (const offset of places) disk.write(offset / 512, [Buffer.alloc(8192, 9)]);
    const file = path(`huge.${format}`);
    const progress = [];
    await convert(disk, format, file, { onProgress: (done) => progress.push(done) });
    expect(progress).toEqual(progress.toSorted((a, b) => a - b));
    expect(progress.at(-1)).toBe(1024 * GiB);
    expect(statSync(file).blocks * 512).toBeLessThan(12 * MiB);
    check(file);
    const reads = [...places.map((offset) => `read -P 9 ${offset} 8k`), "read -P 0 8k 1M"];
    execFileSync("qemu-io", ["-r", "-f", qemuName(format), ...reads.flatMap((read) => ["-c", read]), file]);
    await using(file, async (copy) => expect(await readDisk(copy, places[2], 8192)).toEqual(Buffer.alloc(8192, 9)));
  });
});

test("a disk that is too large for the format is refused", async () => {
  await expect(convert(OverlayDisk.empty(512, 2 ** 33), "vhd", path("large"))).rejects.toThrow(/at most 2040 GiB, not 4 TiB/);
});

test("a conversion that is cancelled leaves the earlier file, and nothing else", async () => {
  writeFileSync(path("kept"), "earlier");
  const disk = OverlayDisk.empty(512, 2 ** 16);
  disk.write(0, [noise(8 * MiB + 64 * KiB)]);
  const cancel = new AbortController();
  await expect(convert(disk, "qcow2", path("kept"), { onProgress: () => cancel.abort(), signal: cancel.signal })).rejects.toThrow();
  expect(readFileSync(path("kept"), "utf8")).toBe("earlier");
  expect(readdirSync(path()).filter((name) => name.startsWith("kept"))).toEqual(["kept"]);
});

test("a file that a machine is writing is not replaced", async () => {
  writeFileSync(path("busy"), noise(512));
  await using(path("busy"), (disk) => expect(convert(disk, "raw", path("busy"))).rejects.toThrow(/in use/));
});
