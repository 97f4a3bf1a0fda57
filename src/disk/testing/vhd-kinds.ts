// Each kind of VHD and VHDX that is written in place, and what other programs make of such a file.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { copyFileSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { basename } from "node:path";
import { guidFromBytes, NIL_GUID } from "../../base/guid.ts";
import { KiB, MiB } from "../../base/size.ts";
import { writeNodeImage } from "../../host/node-sink.ts";
import { convertDisk } from "../convert/convert.ts";
import { OverlayDisk } from "../layers/overlay-disk.ts";
import { differencingVhd, differencingVhdx } from "./differencing.ts";
import { noise } from "./fakes.ts";
import { qemuImg, using } from "./files.ts";

export interface Kind {
  /** Makes the image `file`, and its parent beside it. */
  make(file: string, size: number): void | Promise<void>;
  /** Throws if another program finds fault with the image, or reads anything but `content` from it. */
  judge(file: string, content: Buffer): void | Promise<void>;
}

export const parentOf = (file: string) => file.replace(/\.\w+$/, "-parent$&");

/** What libvhdi reads from the last of the files. The others are its parents, from the bottom up. */
export function libvhdi(...files: string[]) {
  const script = `
import pyvhdi, sys
chain = [pyvhdi.open(name) for name in sys.argv[1:]]
for parent, child in zip(chain, chain[1:]): child.set_parent(parent)
sys.stdout.buffer.write(chain[-1].read_buffer(chain[-1].media_size))`;
  return execFileSync("/usr/bin/python3", ["-c", script, ...files], { maxBuffer: 1024 * MiB });
}

export function vhdxHeaders(bytes: Buffer) {
  return [64 * KiB, 128 * KiB]
    .map((at) => ({
      sequence: Number(bytes.readBigUInt64LE(at + 8)),
      fileWriteId: guidFromBytes(bytes, at + 16),
      dataWriteId: guidFromBytes(bytes, at + 32),
      logId: guidFromBytes(bytes, at + 48),
    }))
    .sort((a, b) => b.sequence - a.sequence);
}

const needsReplay = (file: string) => vhdxHeaders(readFileSync(file))[0]!.logId !== NIL_GUID;

function assertSame(judge: string, actual: Buffer, content: Buffer) {
  assert.equal(actual.length, content.length, `${judge} finds another size`);
  assert(
    actual.equals(content),
    `${judge} reads byte ${actual.equals(content) || actual.findIndex((byte, at) => byte !== content[at])} wrong`,
  );
}

function qemuContent(file: string, format: string) {
  qemuImg("convert", "-f", format, file, `${file}.raw`);
  const content = readFileSync(`${file}.raw`);
  rmSync(`${file}.raw`);
  return content;
}

/** Noise with a hole, so that a child has both data and zeros beneath it. */
const parentContent = (size: number) => noise(size, 5).fill(0, 2 * MiB, 4 * MiB);
const child = (file: string, size: number) => ({
  content: parentContent(size),
  holds: () => false,
  parent: readFileSync(parentOf(file)),
  parentPath: `.\\${basename(parentOf(file))}`,
});

const qemuVhdx = (options: string): Kind => ({
  make: (file, size) => void qemuImg("create", "-f", "vhdx", "-o", `block_size=1M,${options}`, file, `${size}`),
  judge(file, content) {
    // QEMU replays a log only into a file that it may write, and libvhdi never does.
    const copy = `${file}.copy`;
    copyFileSync(file, copy);
    qemuImg("check", "-f", "vhdx", ...(needsReplay(file) ? ["-r", "all"] : []), copy);
    assertSame("qemu-img", qemuContent(copy, "vhdx"), content);
    assertSame("libvhdi", libvhdi(copy), content);
    rmSync(copy);
  },
});

/** QEMU does not read differencing images, and libvhdi does not read past their parents' ends, so a child must not outgrow its parent. */
function judgeChild(file: string, content: Buffer) {
  assertSame("libvhdi", libvhdi(parentOf(file), file), content);
}

const childVhdx = (sectorSize: 512 | 4096): Kind => ({
  async make(file, size) {
    const disk = OverlayDisk.empty(sectorSize, size / sectorSize);
    disk.write(0, [parentContent(size)]);
    await writeNodeImage(parentOf(file), (sink) => convertDisk(disk, "vhdx", sink));
    const made = child(file, size);
    writeFileSync(file, differencingVhdx(made, sectorSize, vhdxHeaders(made.parent)[0]!.dataWriteId));
  },
  async judge(file, content) {
    // libvhdi ignores the log, so a file that needs a replay is judged after ours.
    if (needsReplay(file)) await using(file, () => {});
    judgeChild(file, content);
  },
});

export const VHD_KINDS: Record<string, Kind> = {
  "dynamic.vhd": {
    make: (file, size) => void qemuImg("create", "-f", "vpc", "-o", "force_size=on", file, `${size}`),
    judge(file, content) {
      assertSame("libvhdi", libvhdi(file), content);
      // QEMU takes the size from the copy of the footer, which a resize that was cut off may not have reached.
      const size = Number(readFileSync(file).readBigUInt64BE(48));
      const shared = Math.min(size, content.length);
      assertSame("qemu-img", qemuContent(file, "vpc").subarray(0, shared), content.subarray(0, shared));
    },
  },
  "differencing.vhd": {
    make(file, size) {
      writeFileSync(file, parentContent(size));
      qemuImg("convert", "-f", "raw", "-O", "vpc", "-o", "force_size=on", file, parentOf(file));
      writeFileSync(file, differencingVhd(child(file, size)));
    },
    judge: judgeChild,
  },
  "dynamic.vhdx": qemuVhdx("subformat=dynamic"),
  "fixed.vhdx": qemuVhdx("subformat=fixed,block_state_zero=off"),
  "differencing.avhdx": childVhdx(512),
  "differencing-4096.avhdx": childVhdx(4096),
};
