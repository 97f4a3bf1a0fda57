// A seeded series of writes, discards, resizes and flushes, and what a disk may hold if that series is cut off.

import assert from "node:assert/strict";
import { KiB } from "../../base/size.ts";
import type { Disk } from "../disk.ts";
import { noise } from "./fakes.ts";

/** Every offset and length is a multiple of the sector size that the workload was given. */
export type Step =
  | { kind: "write"; offset: number; length: number; seed: number }
  | { kind: "discard"; offset: number; length: number }
  | { kind: "resize"; size: number }
  | { kind: "flush" };

export interface Workload {
  seed: number;
  /** The size that the disk has at the start. */
  size: number;
  sectorSize: number;
  /** If it is given, the disk is resized now and then, to between half of this size and all of it. */
  maxSize?: number;
}

/** Returns a function that gives a whole number below its argument. */
export function seededRandom(seed: number) {
  let state = seed;
  return (limit: number) => Math.floor((noise(8, (state += 0x1_0001)).readUInt32LE(4) / 2 ** 32) * limit);
}

export function* steps({ seed, size, sectorSize, maxSize }: Workload): Generator<Step, never> {
  const below = seededRandom(seed);
  const range = (longest: number) => {
    const unit = [sectorSize, 4 * KiB, 64 * KiB][below(3)]!;
    const offset = below(size / unit) * unit;
    return { offset, length: Math.min((1 + below(longest / unit)) * unit, size - offset) };
  };
  for (;;) {
    const choice = below(100);
    if (choice < 60) yield { kind: "write", ...range(below(4) ? 8 * KiB : 256 * KiB), seed: below(2 ** 30) };
    else if (choice < 78) yield { kind: "discard", ...range(below(4) ? 256 * KiB : size) };
    else if (choice < 97 || !maxSize) yield { kind: "flush" };
    else yield { kind: "resize", size: (size = maxSize - below(maxSize / 2 / sectorSize) * sectorSize) };
  }
}

export async function perform(disk: Disk, step: Step) {
  const { sectorSize } = disk;
  if (step.kind === "write") {
    const data = noise(step.length, step.seed);
    await disk.write(step.offset / sectorSize, [data.subarray(0, 300), data.subarray(300)]);
  } else if (step.kind === "discard") await disk.discard(step.offset / sectorSize, step.length / sectorSize);
  else if (step.kind === "resize") await disk.resize(step.size / sectorSize);
  else await disk.flush();
}

/** Follows the steps that a disk has been given. */
export class Expectation {
  /** What the disk holds once every step so far has completed. */
  content: Buffer;
  #flushed: Buffer;
  /** What the steps since the last flush have stored. Each of those sectors may or may not have reached the file. */
  #unflushed: { offset: number; data: Buffer }[] = [];
  readonly #discardZeroes: boolean;
  /** For each sector, whether it has been discarded on a disk that may then hold anything there. */
  readonly #undefined = new Set<number>();
  readonly #redefined = new Set<number>();

  constructor(content: Buffer, discardZeroes: boolean) {
    this.content = Buffer.from(content);
    this.#flushed = Buffer.from(content);
    this.#discardZeroes = discardZeroes;
  }

  started(step: Step) {
    if (step.kind === "flush") return;
    if (step.kind === "resize") {
      const cutOff = this.content.length - step.size;
      if (cutOff > 0) this.#unflushed.push({ offset: step.size, data: Buffer.alloc(cutOff) });
      this.content = Buffer.concat([this.content], step.size);
      return;
    }
    const data = step.kind === "write" ? noise(step.length, step.seed) : Buffer.alloc(step.length);
    this.content.set(data, step.offset);
    this.#unflushed.push({ offset: step.offset, data });
    for (let at = step.offset; !this.#discardZeroes && at < step.offset + step.length; at += 512) {
      if (step.kind === "write") this.#redefined.add(at);
      else if (this.#undefined.add(at)) this.#redefined.delete(at);
    }
  }

  completed({ kind }: Step) {
    if (kind !== "flush" && kind !== "resize") return;
    this.#flushed = Buffer.from(this.content);
    this.#unflushed = [];
    for (const at of this.#redefined) this.#undefined.delete(at);
    this.#redefined.clear();
  }

  /** Throws unless each sector holds what was last flushed, or something that was stored there since. */
  check(actual: Buffer) {
    assert([this.#flushed.length, this.content.length].includes(actual.length), `the disk has ${actual.length} bytes`);
    const candidates = [{ offset: 0, data: Buffer.concat([this.#flushed], actual.length) }, ...this.#unflushed];
    for (let at = 0; at < actual.length; at += 512) {
      const matches = ({ offset, data }: (typeof candidates)[number]) =>
        at >= offset && at < offset + data.length && data.compare(actual, at, at + 512, at - offset, at - offset + 512) === 0;
      assert(
        this.#undefined.has(at) || candidates.some(matches),
        `the sector at byte ${at} holds what was never stored there, or is stale`,
      );
    }
  }
}
