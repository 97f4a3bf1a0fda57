// `await using` closes each thing that the package hands out.
import { join } from "node:path";
import { runInNewContext } from "node:vm";
import { build } from "esbuild";
import { afterAll, expect, test } from "vitest";
import { Machine } from "../src/index.ts";
import { openNvram } from "../src/nvram.ts";
import { Partition } from "../src/partition.ts";
import { constants, openVolume, type Volume } from "../src/volume.ts";
import { ROOT, scratch } from "./support/command.ts";
import { ECHO, tinyGuest } from "./support/tiny-guests.ts";

const { folder } = scratch(afterAll);

async function disposed<Thing extends AsyncDisposable>(opening: Promise<Thing>) {
  await using thing = await opening;
  return thing;
}

async function checkFiles(volume: Volume) {
  const open = () => volume.open("file", constants.O_CREAT | constants.O_RDWR);
  await expect((await disposed(open())).stat()).rejects.toMatchObject({ code: "EBADF" });
  await using closedByHand = await open();
  await closedByHand.close();
  await using outlived = await open();
  await disposed(Promise.resolve(volume));
  await expect(outlived.stat()).rejects.toMatchObject({ code: "EBADF" });
}

test("a volume and its files, also those that have been closed already", async () => checkFiles(await openVolume("mem:")));

test("a machine, and the files of its share", async () => {
  const starting = Machine.start({ kernel: tinyGuest(ECHO), memory: "128M", shares: ["mem:,tag=scratch"] });
  await checkFiles((await starting).shares.scratch);
  expect((await disposed(starting)).state).toBe("stopped");
});

test("a bare partition", async () => {
  const partition = await disposed(Partition.create({ memory: "1M" }));
  expect(() => partition.createProcessor()).toThrow("has been closed");
});

test("a variable store, which then has no lock", async () => {
  const file = join(folder, "a.nvram");
  const first = await openNvram({ file });
  await expect(openNvram({ file })).rejects.toThrow();
  await disposed(Promise.resolve(first));
  await disposed(openNvram({ file }));
});

test("an engine that lacks the symbol gets it", async () => {
  const contents = `import "./src/base/dispose.ts";
    export async function use(log) {
      await using thing = { [Symbol.asyncDispose]: async () => log.push("closed") };
      log.push(typeof Symbol.asyncDispose);
    }`;
  const options = { bundle: true, write: false, target: "es2023", globalName: "made" };
  const { outputFiles } = await build({ stdin: { contents, resolveDir: ROOT }, ...options });
  const log = [];
  await runInNewContext(`Symbol = { for: Symbol.for }; ${outputFiles[0].text}; made.use(log)`, { log });
  expect(log).toEqual(["symbol", "closed"]);
});
