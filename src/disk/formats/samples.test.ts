import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import { copyFileSync, existsSync, readFileSync } from "node:fs";
import { basename, join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { MiB } from "../../base/size.ts";
import { diskSize } from "../disk.ts";
import { readDisk } from "../testing/fakes.ts";
import { open, qemuImg, scratchFolder, using } from "../testing/files.ts";
import { needs } from "../../../test/support/needs.ts";

const SAMPLES = process.env.TABVISOR_SAMPLES ?? "";
const table = join(SAMPLES, "expected.tsv");
const lines = SAMPLES && existsSync(table) ? readFileSync(table, "utf8").trim().split("\n").slice(1) : [];
const rows = lines.map((line) => line.split("\t"));

describe("images that other programs made", needs(rows.length > 0, "TABVISOR_SAMPLES does not name a folder of disk images"), () => {
  const path = scratchFolder();
  const unpacked = (file: string) => path(basename(file, ".gz"));

  beforeAll(() => {
    const unpack = 'gzip -dc "$0" | dd of="$1" conv=sparse bs=64k status=none';
    for (const [file] of rows) execFileSync("sh", ["-c", unpack, join(SAMPLES, file), unpacked(file)]);
  });

  test.each(rows)("%s", async (file, size, sectorSize, hash) => {
    if (hash === "-")
      return expect(open(unpacked(file))).rejects.toThrow(/^the parent ".+\.a?vhdx?" of .* is (missing|not beside it).*,parent=/);
    await using(`${unpacked(file)},ro`, async (disk) => {
      expect([disk.level.format, diskSize(disk)]).toEqual([file.split("/")[0], Number(size)]);
      if (disk.level.format !== "iso") expect(disk.sectorSize).toBe(Number(sectorSize));
      const content = await readDisk(disk, 0, Math.min(Number(size), 64 * MiB));
      expect(createHash("sha256").update(content).digest("hex")).toBe(hash);
    });
  });

  test.each(rows.filter(([file]) => file.startsWith("qcow2/")))("%s can be written", async (file) => {
    const copy = path("copy.qcow2");
    copyFileSync(unpacked(file), copy);
    await using(copy, async (disk) => {
      await disk.discard(0, 190);
      await disk.write(1, [Buffer.alloc(180 * 512, 7)]);
    });
    qemuImg("check", copy);
    execFileSync("qemu-io", ["-r", "-c", "read -P 0 0 512", "-c", "read -P 7 512 90k", copy]);
  });
});
