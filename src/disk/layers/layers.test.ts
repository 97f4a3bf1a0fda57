import { readFileSync } from "node:fs";
import { gunzipSync } from "node:zlib";
import fc from "fast-check";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { KiB, MiB } from "../../base/size.ts";
import { tick } from "../../vmbus/testing/fake-guest.ts";
import { coverage } from "../describe.ts";
import { diskSize } from "../disk.ts";
import { dataExtents } from "../extents.ts";
import { openDisk } from "../open.ts";
import { parseDisk } from "../spec.ts";
import { MemoryFile, MemoryHost, noise, readDisk, SlowDisk } from "../testing/fakes.ts";
import { CacheDisk } from "./cache-disk.ts";
import { FileLayer } from "./file-layer.ts";
import { CHUNK_SIZE } from "./layer.ts";

const SECTORS = 400;
const BASE = noise(SECTORS * 512);

const open = (text: string, host: MemoryHost, extra = {}) => openDisk({ ...parseDisk(text), ...extra }, host);
const sectorOf = (bytes: Buffer, sector: number) => bytes.subarray(sector * 512, sector * 512 + 512);

function operations(...kinds: string[]) {
  const operation = fc
    .record({ kind: fc.constantFrom(...kinds), sector: fc.nat(SECTORS - 1), count: fc.integer({ min: 1, max: 100 }) })
    .map(({ kind, sector, count }) => ({ kind, sector, count: Math.min(count, SECTORS - sector) }));
  return fc.array(operation, { maxLength: 40, size: "max" });
}

describe("a stack of layers behaves as a plain array", () => {
  const small = { limit: 4 * CHUNK_SIZE };
  test.each([
    [`mem:${SECTORS * 512}`, undefined],
    ["memdiff:base", undefined],
    ["diff:top:base", undefined],
    ["diff:top:cache:cache:base", small],
    ["memdiff:diff:low:base", undefined],
    ["cache:cache:base", undefined],
    ["cache:cache:diff:top:base", small],
    ["cache:cache:diff:top:base", { ...small, writeBack: true }],
    ["cache:cache:base", { writeBack: true }],
  ])("%s, cache %j", async (text, cache) => {
    await fc.assert(
      fc.asyncProperty(operations("write", "write", "read", "discard", "flush", "reopen"), async (steps) => {
        const host = new MemoryHost({ base: BASE });
        const model = text.startsWith("mem:") ? Buffer.alloc(BASE.length) : Buffer.from(BASE);
        let disk = await open(text, host, { cache });
        for (const [index, { kind, sector, count }] of steps.entries()) {
          const part = model.subarray(sector * 512, (sector + count) * 512);
          if (kind === "write") {
            part.set(noise(part.length, index + 2));
            await disk.write(sector, [part.subarray(0, 300), part.subarray(300)]);
          } else if (kind === "discard" && disk.discardZeroes) {
            part.fill(0);
            await disk.discard(sector, count);
          } else if (kind === "flush") {
            await disk.flush();
          } else if (kind === "reopen" && !text.startsWith("mem")) {
            await disk.close();
            disk = await open(text, host, { cache });
          }
          expect((await readDisk(disk, sector * 512, part.length)).equals(part)).toBe(true);
        }
        // Whatever is not listed as data must be zeros.
        const listed = Buffer.alloc(model.length);
        for (const { offset, length } of await dataExtents(disk, 0, model.length)) {
          listed.set(await readDisk(disk, offset, length), offset);
        }
        expect(listed.equals(model) && (await readDisk(disk)).equals(model)).toBe(true);
        await disk.close();
        if (text.includes("diff")) expect(host.files.get("base")!.bytes.equals(BASE)).toBe(true);
        if (text === "cache:cache:base") expect(host.files.get("base")!.bytes.equals(model)).toBe(true);
      }),
      { seed: 4, numRuns: 25 },
    );
  });
});

test("a layer lists its changed sectors, and a map shows them", async () => {
  const disk = await open("memdiff:base", new MemoryHost({ base: BASE }));
  await disk.discard(20, 30);
  await disk.write(31, [noise(1024)]);
  expect(await disk.extents(0, diskSize(disk))).toEqual([
    { offset: 20 * 512, length: 11 * 512, zero: true },
    { offset: 31 * 512, length: 1024, zero: false },
    { offset: 33 * 512, length: 17 * 512, zero: true },
  ]);
  const [changes, base] = await coverage(disk, 4);
  expect([changes.map((share) => Math.round(share * 100)), base]).toEqual([
    [30, 0, 0, 0],
    [1, 1, 1, 1],
  ]);
});

describe("a persistent layer", () => {
  test("after a power cut at any moment, has what was flushed, and otherwise something that was written", async () => {
    const steps = operations("write", "write", "discard", "flush", "flush without waiting");
    await fc.assert(
      fc.asyncProperty(steps, fc.nat(60), fc.infiniteStream(fc.boolean()), async (steps, cutAt, survives) => {
        const host = new MemoryHost({ base: BASE });
        const disk = await open("diff:top:base", host);
        const file = host.files.get("top")!;
        /** For each sector, the flushed content and all that came after it. */
        const versions = Array.from({ length: SECTORS }, (_, sector) => [sectorOf(BASE, sector)]);
        const flushed = versions.map(() => 0);
        let cut;
        const cutPower = () => {
          const allowed = versions.map((list, sector) => list.slice(flushed[sector]));
          cut ??= { allowed, file: file.afterPowerCut(() => survives.next().value) };
        };
        file.onStep = () => void (cutAt-- === 0 && cutPower());
        for (const [index, { kind, sector, count }] of steps.entries()) {
          if (kind.startsWith("flush")) {
            const latest = versions.map((list) => list.length - 1);
            const flush = disk.flush()!.then(() => latest.forEach((version, at) => (flushed[at] = Math.max(flushed[at], version))));
            await (kind === "flush" ? flush : undefined);
          } else {
            const data = kind === "write" ? noise(count * 512, index + 2) : Buffer.alloc(count * 512);
            for (let i = 0; i < count; i++) versions[sector + i].push(sectorOf(data, i));
            await (kind === "write" ? disk.write(sector, [data]) : disk.discard(sector, count));
          }
        }
        cutPower();
        await disk.close();
        host.files.set("top", cut.file);
        const recovered = await open("diff:top:base", host);
        const content = await readDisk(recovered);
        expect(cut.allowed.findIndex((list, sector) => !list.some((data) => data.equals(sectorOf(content, sector))))).toBe(-1);
        await recovered.write(0, [BASE]);
        expect((await readDisk(recovered)).equals(BASE)).toBe(true);
        await recovered.close();
      }),
      { seed: 5, numRuns: 200 },
    );
  });

  test("holds more than one table's worth, and more discards than one list's", async () => {
    const host = new MemoryHost({ base: noise(20 * MiB) });
    const model = noise(20 * MiB).fill(noise(18 * MiB, 2), 0, 18 * MiB);
    const disk = await open("diff:top:base", host);
    await disk.write(0, [model.subarray(0, 18 * MiB)]);
    await disk.discard(0, 64);
    await disk.flush();
    model.fill(0, 0, 64 * 512);
    for (let sector = 35_000; sector < 38_000; sector += 2) {
      await disk.discard(sector, 1);
      sectorOf(model, sector).fill(0);
    }
    await disk.close();
    expect((await readDisk(await open("diff:top:base,ro", host))).equals(model)).toBe(true);
  });

  test("uses the room of discarded sectors again", async () => {
    const disk = await open("diff:top:mem:1G", new MemoryHost());
    for (let round = 0; round < 10; round++) {
      await disk.write(round * 4096, [noise(MiB)]);
      await disk.discard(round * 4096, 2048);
      await disk.flush();
    }
    expect(disk.level.storedBytes).toBeLessThan(1.2 * MiB);
    await disk.close();
  });

  test("fails a write when the quota is full, and keeps all the rest", async () => {
    const host = new MemoryHost({ base: BASE });
    const disk = await open("diff:top:base", host);
    await disk.write(0, [noise(4096, 2)]);
    host.files.get("top")!.quota = 4 * CHUNK_SIZE;
    expect(() => disk.write(100, [noise(64 * KiB, 3)])).toThrow(/quota/);
    await disk.write(1, [noise(512, 4)]);
    await disk.close();
    const expected = Buffer.from(BASE).fill(noise(4096, 2), 0, 4096).fill(noise(512, 4), 512, 1024);
    expect((await readDisk(await open("diff:top:base,ro", host))).equals(expected)).toBe(true);
  });

  test("commits new sectors as soon as the guest pauses, and flushes overwritten ones only when asked", async () => {
    vi.useFakeTimers();
    onTestFinished(() => void vi.useRealTimers());
    const settings = { kind: "diff", sectorSize: 512, sectorCount: SECTORS } as const;
    const file = new MemoryFile();
    const layer = await FileLayer.open(file, settings);
    async function afterPowerCut(sector: number) {
      const bytes = Buffer.alloc(512);
      (
        await FileLayer.open(
          file.afterPowerCut(() => false),
          settings,
        )
      ).read(sector * 512, [bytes]);
      return bytes[0];
    }
    for (const sector of [0, 1]) {
      layer.write(sector * 512, [Buffer.alloc(512, 1)]);
      await vi.runAllTimersAsync();
      expect(await afterPowerCut(sector)).toBe(1);
    }
    layer.write(2 * 512, [Buffer.alloc(512, 1)]);
    await vi.advanceTimersByTimeAsync(20);
    expect(await afterPowerCut(2)).toBe(1);
    layer.write(0, [Buffer.alloc(512, 2)]);
    await vi.runAllTimersAsync();
    expect(await afterPowerCut(0)).toBe(1);
    await layer.flush();
    expect(await afterPowerCut(0)).toBe(2);
  });

  test("never claims success after a flush has failed", async () => {
    const host = new MemoryHost({ base: BASE });
    const disk = await open("diff:top:base", host);
    await disk.write(0, [noise(512)]);
    for (const error of [new Error("the cable is out"), undefined]) {
      host.files.get("top")!.flushError = error;
      await expect(disk.flush()).rejects.toThrow(/top may have lost writes: the cable is out/);
    }
  });

  test("keeps its size, and what was cut off does not come back", async () => {
    const host = new MemoryHost({ base: BASE });
    const disk = await open("diff:top:base", host);
    await disk.resize(10);
    await disk.resize(1000);
    await disk.close();
    const expected = Buffer.concat([BASE.subarray(0, 5120)], 512_000);
    expect((await readDisk(await open("diff:top:base,ro", host))).equals(expected)).toBe(true);
  });

  test("takes a copy of its base, and refuses one that differs by a bit or has another layer's changes", async () => {
    const other = Buffer.from(BASE);
    other[30_000] ^= 1;
    const host = new MemoryHost({ base: BASE, copy: BASE, other });
    await (await open("diff:top:base", host)).close();
    await (await open("diff:top:copy", host)).close();
    await expect(open("diff:top:other", host)).rejects.toThrow(/top belongs to another base: the content of other/);
    await expect(open("cache:top:base", host)).rejects.toThrow(/is a diff:/);
    await (await open("diff:above:diff:top:base", host)).close();
    const lower = await open("diff:top:base", host);
    await lower.write(0, [noise(512)]);
    await lower.close();
    await expect(open("diff:above:diff:top:base", host)).rejects.toThrow(/above belongs to another base/);
    await (await open("diff:top:other,rebase", host)).close();
    await (await open("diff:top:other", host)).close();
  });

  /** Sector 1 is written with 0x5a, and sectors 4 and 5 are discarded, on a base of 8 sectors of 0x11. */
  const VERSION_1 = gunzipSync(readFileSync(new URL("../testing/layer-v1.gz", import.meta.url)));
  const openCopy = (change: (bytes: Buffer) => Buffer) =>
    open("diff:top:base,ro", new MemoryHost({ base: Buffer.alloc(4096, 0x11), top: change(Buffer.from(VERSION_1)) }));

  test.each([
    ["of version 1", (bytes) => bytes],
    ["with a torn header", (bytes) => bytes.fill(0, 0, 512)],
  ])("%s is read", async (_, change) => {
    expect(await readDisk(await openCopy(change))).toEqual(Buffer.alloc(4096, 0x11).fill(0x5a, 512, 1024).fill(0, 2048, 3072));
  });

  test.each([
    ["cut short", (bytes) => bytes.subarray(0, 2 * CHUNK_SIZE), /damaged: it is cut short/],
    ["with a wrong entry", (bytes) => bytes.fill(9, 2 * CHUNK_SIZE, 2 * CHUNK_SIZE + 1), /damaged: the entry of slot 3/],
    ["with wrong headers", (bytes) => bytes.fill(0, 40, 2 * CHUNK_SIZE), /damaged: its header/],
    ["of a later version", (bytes) => bytes.fill(2, 16, 17), /needs a newer tabvisor/],
    ["that is some other file", () => Buffer.from("a letter"), /top exists, and is not a layer/],
  ])("%s is refused", (_, change, message) => expect(openCopy(change)).rejects.toThrow(message));
});

describe("a cache", () => {
  async function cached(policy = {}) {
    const base = new SlowDisk(BASE);
    const file = new MemoryFile();
    const layer = await FileLayer.open(file, { kind: "cache", sectorSize: 512, sectorCount: SECTORS });
    return { base, file, disk: new CacheDisk(layer, base, policy) };
  }

  test("does not put a slow read over a newer write", async () => {
    const { base, disk } = await cached();
    base.paused = true;
    const read = readDisk(disk, 0, 4096);
    await tick();
    base.paused = false;
    const write = disk.write(1, [noise(512, 2)]);
    await tick();
    base.resume();
    await Promise.all([read, write]);
    expect(await readDisk(disk, 512, 512)).toEqual(noise(512, 2));
    expect(base.bytesRead).toBe(4096);
  });

  test("stays within its limit, and drops what was used least recently", async () => {
    const { base, file, disk } = await cached({ limit: 4 * CHUNK_SIZE });
    for (let chunk = 0; chunk < 12; chunk++) {
      await readDisk(disk, chunk * CHUNK_SIZE, CHUNK_SIZE);
      await readDisk(disk, 0, CHUNK_SIZE);
    }
    expect([base.bytesRead, file.size]).toEqual([12 * CHUNK_SIZE, (3 + 4) * CHUNK_SIZE]);
  });

  test("that writes back leaves the base alone until a flush", async () => {
    const { base, disk } = await cached({ writeBack: true });
    await disk.write(3, [noise(512, 2)]);
    expect(base.file.bytes.equals(BASE)).toBe(true);
    await disk.flush();
    expect(sectorOf(base.file.afterPowerCut(() => false).bytes, 3)).toEqual(noise(512, 2));
  });

  test.each([false, true])("gives many requests at once the right data (write-back: %s)", async (writeBack) => {
    const { base, disk } = await cached({ limit: 3 * CHUNK_SIZE, writeBack });
    const model = Buffer.from(BASE);
    const worker = async (id: number) => {
      for (let sector = id; sector < SECTORS; sector += 8) {
        const at = (sector * 17) % SECTORS;
        expect((await readDisk(disk, at * 512, 512)).equals(sectorOf(model, at))).toBe(true);
        await disk.write(at, [sectorOf(model, at).fill(sector)]);
        if (sector % 31 === 0) await disk.flush();
      }
    };
    await Promise.all(Array.from({ length: 8 }, (_, id) => worker(id)));
    expect((await readDisk(disk)).equals(model)).toBe(true);
    await disk.close();
    expect(base.file.bytes.equals(model)).toBe(true);
  });

  test("with no room left still reads and writes", async () => {
    const { base, file, disk } = await cached({ writeBack: true });
    file.quota = 2 * CHUNK_SIZE;
    await disk.write(0, [noise(512, 2)]);
    expect((await readDisk(disk)).equals(base.file.bytes)).toBe(true);
    expect(sectorOf(base.file.bytes, 0)).toEqual(noise(512, 2));
  });

  test("on a writable disk is not trusted after a crash", async () => {
    const host = new MemoryHost({ base: BASE });
    const disk = await open("cache:cache:base", host);
    await readDisk(disk);
    await tick();
    const crashed = host.files.get("cache")!.afterPowerCut(() => true);
    await disk.write(0, [noise(512, 2)]);
    await disk.close();
    host.files.set("cache", crashed);
    expect(await readDisk(await open("cache:cache:base,ro", host), 0, 512)).toEqual(noise(512, 2));
  });
});
