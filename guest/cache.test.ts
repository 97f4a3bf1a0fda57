import { readdirSync, readFileSync, statSync, utimesSync } from "node:fs";
import { mkdir, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { expect, test } from "vitest";
import { Cache } from "./cache.ts";
import { scratchFolder } from "./testing/mirror.ts";

test("a build that fails leaves no entry", async () => {
  const cache = new Cache(scratchFolder());
  const failing = async (path) => {
    await writeFile(path, "half");
    throw new Error("interrupted");
  };
  await expect(cache.entry("kind", "key", failing)).rejects.toThrow("interrupted");
  expect(readdirSync(join(cache.folder, "kind"))).toEqual([]);
});

test("two builds of one folder at once both get a whole one", async () => {
  const cache = new Cache(scratchFolder());
  const make = async (path) => {
    await mkdir(path);
    await writeFile(join(path, "file"), "whole");
  };
  const [first, second] = await Promise.all([cache.entry("kind", "key", make), cache.entry("kind", "key", make)]);
  expect(first).toBe(second);
  expect(readFileSync(join(first, "file"), "utf8")).toBe("whole");
  expect(readdirSync(join(cache.folder, "kind"))).toHaveLength(1);
});

test("only the entries used last are kept", async () => {
  const cache = new Cache(scratchFolder());
  for (let key = 1; key <= 6; key++) {
    utimesSync(await cache.entry("kind", `${key}`, (path) => writeFile(path, `${key}`)), key, key);
  }
  const kept = readdirSync(join(cache.folder, "kind")).map((name) => readFileSync(join(cache.folder, "kind", name), "utf8"));
  expect(kept.sort()).toEqual(["4", "5", "6"]);
});

test("using an entry again does not look like a change to a machine that is reading it", async () => {
  const cache = new Cache(scratchFolder());
  const use = async () => statSync(await cache.entry("kind", "key", (path) => writeFile(path, "image"))).mtimeMs;
  expect(await use()).toBe(await use());
});
