// A machine that names no NVRAM file keeps its UEFI variables with its boot disk.
import { existsSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, statSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, expect, onTestFinished, test, vi } from "vitest";
import { fatImage } from "../../src/firmware/uefi/testing/images.ts";
import { Machine, type MachineOptions } from "../../src/index.ts";
import { newNvramFile, openNvram } from "../../src/nvram.ts";
import { scratch, serve, tabvisor } from "../support/command.ts";

const { folder } = scratch(afterAll);
const VENDOR = "11111111-2222-3333-4444-555555555555";
const SYSTEM = fatImage({ "EFI/BOOT/README": "a system" });
const BLANK = new Uint8Array(2 ** 20);
const DATA = new Uint8Array(2 ** 20).fill(7);

/** A new folder with these files. */
function place(files: Record<string, Uint8Array>) {
  const base = mkdtempSync(join(folder, "case-"));
  for (const [name, content] of Object.entries(files)) writeFileSync(join(base, name), content);
  return { at: (name: string) => join(base, name), stores: () => readdirSync(base).filter((name) => name.endsWith(".nvram")) };
}

async function mark(file: string, value: number) {
  const nvram = await openNvram({ file });
  await nvram.inject({ name: "Mark", vendor: VENDOR, attributes: 7, data: Uint8Array.of(value) });
  await nvram.close();
}

/** What the firmware of such a machine starts with. */
async function boot(options: MachineOptions) {
  const warnings: string[] = [];
  const vm = await Machine.start({ uefi: true, memory: "128M", onWarning: (message) => void warnings.push(message), ...options });
  try {
    await vm.waitForHalt();
    const { storage, secureBoot } = await vm.inspect("uefi/nvram", { timeout: 100_000 });
    return { storage, secureBoot, mark: (await vm.nvram.get("Mark", VENDOR))?.[0], warnings };
  } finally {
    await vm.stop();
  }
}

test("a variable that Linux writes is there in the next run of a kept root", { timeout: 900_000 }, async () => {
  const { at } = place({});
  const path = `/sys/firmware/efi/efivars/Mark-${VENDOR}`;
  const run = (script: string) =>
    tabvisor([
      "run",
      "--uefi",
      "--guest",
      "default",
      "--keep",
      at("root"),
      "--",
      "sh",
      "-c",
      `mount -t efivarfs none /sys/firmware/efi/efivars; ${script}`,
    ]);
  expect(await run(`printf '\\7\\0\\0\\0kept' > ${path}`)).toMatchObject({ code: 0 });
  expect(statSync(at("root.nvram")).mode & 0o777).toBe(0o600);
  expect(await run(`tail -c 4 ${path}`)).toMatchObject({ code: 0, stdout: "kept" });
});

test("memdiff: and ,ro start from an image's store, and a layer copies it once", async () => {
  const { at } = place({ os: SYSTEM });
  expect((await boot({ disks: [at("os")] })).storage).toBe(at("os.nvram"));
  await mark(at("os.nvram"), 1);
  const before = readFileSync(at("os.nvram"));
  expect(await boot({ disks: [`memdiff:${at("os")}`], secureBoot: true })).toMatchObject({ storage: "memory", mark: 1, secureBoot: true });
  expect(await boot({ disks: [`${at("os")},ro`] })).toMatchObject({ storage: "memory", mark: 1 });

  const disks = [`diff:${at("layer")}:${at("os")}`];
  expect(await boot({ disks })).toMatchObject({ storage: at("layer.nvram"), mark: 1 });
  await mark(at("layer.nvram"), 2);
  expect((await boot({ disks })).mark).toBe(2);

  // A machine without UEFI makes the layer anew, and never looks at the store.
  rmSync(at("layer"));
  await (await Machine.start({ disks, memory: "128M" })).stop();
  expect((await boot({ disks })).mark).toBe(1);
  expect(readFileSync(at("os.nvram"))).toEqual(before);
});

test.each([
  ["an installer's DVD, a disk of data and an empty disk", ["os,dvd", "data", "blank"], ["blank.nvram"]],
  ["an installer in memory and an empty disk", ["memdiff:os", "blank"], ["blank.nvram"]],
  ["a read-only installer and a used disk", ["os,ro", "data"], ["data.nvram"]],
  ["a disk of data before the system", ["data", "os"], ["os.nvram"]],
  ["a system in memory and a disk of data", ["memdiff:os", "data"], []],
])("with %s, the store goes with the system", async (_, disks, expected) => {
  const { at, stores } = place({ os: SYSTEM, blank: BLANK, data: DATA });
  await boot({ disks: disks.map((disk) => disk.replace(/os|blank|data/, at)) });
  expect(stores()).toEqual(expected);
});

test("Secure Boot gives its keys to a store that has none, and says so if only the PK is gone", async () => {
  const { at } = place({ os: SYSTEM });
  const disks = [at("os")];
  await mark(at("os.nvram"), 1);
  expect(await boot({ disks, secureBoot: true })).toMatchObject({ mark: 1, secureBoot: true, warnings: [] });
  const nvram = await openNvram({ file: at("os.nvram") });
  await nvram.remove("PK").then(() => nvram.close());
  expect(await boot({ disks, secureBoot: true })).toMatchObject({
    secureBoot: false,
    warnings: [expect.stringContaining("os.nvram has no PK")],
  });
});

test("nvramFrom is applied once, and again when the file has changed", async () => {
  const { at } = place({ os: SYSTEM, first: await newNvramFile() });
  const options = { disks: [at("os")], nvramFrom: at("first") };
  await mark(at("first"), 1);
  expect((await boot(options)).mark).toBe(1);
  await mark(at("os.nvram"), 2);
  expect((await boot(options)).mark).toBe(2);
  await mark(at("first"), 3);
  expect((await boot(options)).mark).toBe(3);
});

test("a link in the place of a store is refused, and a damaged store is left as it is", async () => {
  const { at } = place({ os: SYSTEM, other: SYSTEM, "other.nvram": DATA.subarray(0, 100) });
  symlinkSync(at("elsewhere"), at("os.nvram"));
  await expect(boot({ disks: [at("os")] })).rejects.toThrow("os.nvram: it is a symbolic link");
  expect(existsSync(at("elsewhere"))).toBe(false);
  await expect(boot({ disks: [at("other")] })).rejects.toThrow("other.nvram is not an NVRAM file");
  expect(statSync(at("other.nvram")).size).toBe(100);
});

test("where no store fits beside the image, it goes to the user's state folder", async () => {
  const name = "n".repeat(250);
  const { at } = place({ [name]: SYSTEM });
  mkdirSync(at("state"));
  vi.stubEnv("XDG_STATE_HOME", at("state"));
  onTestFinished(() => void vi.unstubAllEnvs());
  const { storage } = await boot({ disks: [at(name)] });
  expect(storage).toContain(at("state/tabvisor/nvram/"));
  await mark(storage, 1);
  expect((await boot({ disks: [at(name)] })).mark).toBe(1);
});

test("serve hands the page the store of an image", async () => {
  const { at } = place({ os: SYSTEM });
  await mark(at("os.nvram"), 1);
  const { get, stop } = await serve(["serve", "--port", "0", "--uefi", "--disk", at("os")]);
  onTestFinished(stop);
  const { nvramFrom } = await (await get("machine.json")).json();
  expect(Buffer.from(await (await get(nvramFrom)).arrayBuffer())).toEqual(readFileSync(at("os.nvram")));
});
