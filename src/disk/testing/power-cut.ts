// Cuts the power under an image that is written in place, on files in memory that lose any of what was not flushed.

import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { concatBytes } from "../../base/wire.ts";
import type { DiskHost } from "../byte-source.ts";
import { diskSize } from "../disk.ts";
import { openDisk } from "../open.ts";
import { parseDisk } from "../spec.ts";
import { MemoryFile, readDisk } from "./fakes.ts";
import { Expectation, perform, seededRandom, steps } from "./workload.ts";

type Change = (file: MemoryFile) => void;

/** Unlike its superclass, this file may also lose a change of its size, and such a change flushes nothing. */
class VolatileFile extends MemoryFile {
  readonly #durable: MemoryFile;
  readonly #changes: Change[] = [];

  constructor(name: string, content: Uint8Array) {
    super(name, content);
    this.#durable = new MemoryFile(name, content);
  }

  override write(offset: number, buffers: readonly Uint8Array[]): undefined {
    if (!this.writable) throw new Error(`${this.name} was not opened for writing`);
    const data = concatBytes(buffers);
    super.write(offset, [data]);
    for (let at = 0, next; at < data.length; at = next) {
      next = at + 512 - ((offset + at) % 512);
      const [position, sector] = [offset + at, data.subarray(at, next)];
      this.#changes.push((file) => file.write(position, [sector]));
    }
  }

  override truncate(size: number): undefined {
    this.onStep?.();
    super.truncate(size);
    this.#changes.push((file) => file.truncate(size));
  }

  override async flush() {
    const covered = this.#changes.length;
    await super.flush();
    for (const change of this.#changes.splice(0, covered)) change(this.#durable);
  }

  override afterPowerCut(survives: () => boolean) {
    const file = new MemoryFile(this.name, this.#durable.bytes);
    for (const change of this.#changes) if (survives()) change(file);
    return file;
  }
}

export interface PowerCuts {
  /** The folder holds the image and its parents, and nothing else. After each cut, its files are what the cut left. */
  folder: string;
  /** The `DISK`, with names relative to the folder. */
  disk: string;
  rounds: number;
  seed?: number;
  /** See `Workload`. */
  maxSize?: number;
  /** Called after each cut, with the content that the disk then has. */
  judge?: (content: Buffer) => void | Promise<void>;
}

/** Each round goes on with what the cut before it left. It throws if a flushed write is lost. */
export async function cutPowerRepeatedly({ folder, disk: text, rounds, seed = 1, maxSize, judge }: PowerCuts) {
  const below = seededRandom(seed);
  const open = (files: VolatileFile[], options = "") => {
    const openFile: DiskHost["openFile"] = async (name, { writable }) =>
      Object.assign(
        files.find((file) => file.name === name)!,
        { writable },
      );
    return openDisk(parseDisk(text + options), { openFile, openLayer: () => Promise.reject(new Error("there are no layers")) });
  };
  const load = () => readdirSync(folder).map((name) => new VolatileFile(name, readFileSync(join(folder, name))));
  for (let round = 0; round < rounds; round++) {
    const files = load();
    const disk = await open(files);
    const expected = new Expectation(await readDisk(disk), disk.discardZeroes);
    // This many of every eight unflushed sectors survive. If all eight do, the cut acts as a killed process.
    const surviving = [0, 1, 4, 7, 8][below(5)]!;
    let stepsLeft = 1 + below(below(2) ? 30 : 250);
    const cut = (): void => {
      if (--stepsLeft !== 0) return;
      for (const file of files) writeFileSync(join(folder, file.name), file.afterPowerCut(() => below(8) < surviving).bytes);
    };
    for (const file of files) file.onStep = cut;
    for (const step of steps({ seed: below(2 ** 30), size: diskSize(disk), sectorSize: disk.sectorSize, maxSize })) {
      expected.started(step);
      await perform(disk, step);
      if (stepsLeft <= 0) break;
      expected.completed(step);
    }
    const content = await readDisk(await open(load(), ",ro"));
    expected.check(content);
    await judge?.(content);
  }
}
