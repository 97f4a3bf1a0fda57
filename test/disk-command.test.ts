import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, expect, test } from "vitest";
import { noise } from "../src/disk/testing/fakes.ts";
import { qemuImg } from "../src/disk/testing/files.ts";
import { run, scratch, serve, TABVISOR, tabvisor } from "./support/command.ts";

const { folder, file } = scratch(afterAll);
const CONTENT = noise(3 * 2 ** 20);
const base = file("base, one.raw", CONTENT);
const child = join(folder, "child.qcow2");
qemuImg("create", "-f", "qcow2", "-b", base, "-F", "raw", child);

test("info describes an image and its parent", async () => {
  expect(JSON.parse((await tabvisor(["disk", "info", child, "--json"])).stdout)).toMatchObject({
    format: "qcow2",
    size: CONTENT.length,
    sectorSize: 512,
    levels: [{ name: child }, { format: "raw", name: base, storedBytes: CONTENT.length }],
  });
  expect((await tabvisor(["disk", "info", child])).stdout).toMatch(/^virtual size: 3 MiB \(3145728 bytes\)$/m);
});

test("cat writes the content, and stops quietly when its reader does", async () => {
  expect((await tabvisor(["disk", "cat", `memdiff:${child}`])).bytes.equals(CONTENT)).toBe(true);
  const script = 'set -o pipefail; "$0" "$1" disk cat mem:1T | head -c 3';
  expect(await run("bash", ["-c", script, process.execPath, TABVISOR])).toMatchObject({ code: 0, stdout: "\0\0\0", stderr: "" });
});

test("convert takes the format from the name, and reports its progress on request", async () => {
  const out = join(folder, "out.VHDX");
  expect(await tabvisor(["disk", "convert", child, out, "--progress"])).toMatchObject({ code: 0, stderr: "100% (3 MiB of 3 MiB)\n" });
  qemuImg("compare", "-F", "vhdx", base, out);
  const raw = join(folder, "raw.qcow2");
  expect(await tabvisor(["disk", "convert", out, raw, "--format", "raw"])).toMatchObject({ code: 0, stderr: "" });
  expect(readFileSync(raw).equals(CONTENT)).toBe(true);
});

test.each([
  [["info", join(folder, "missing")], /no such file/],
  [["cat", `diff:${join(folder, "missing")}:mem:1M`], /cannot open the layer .*no such file/],
  [["convert", child, join(folder, "missing.vmdk")], /cannot write a .vmdk file/],
  [["convert", child, join(folder, "missing/out.raw")], /cannot create/],
  [["convert", child, folder], /folder|directory/],
])("disk %j is one line of error, and creates nothing", async (args, message) => {
  const { code, stdout, stderr } = await tabvisor(["disk", ...args]);
  expect([code, stdout, stderr.split("\n").length, existsSync(join(folder, "missing"))]).toEqual([2, "", 2, false]);
  expect(stderr).toMatch(message);
});

test("serve gives the page an image with its parent, under a layer in the browser", async ({ onTestFinished }) => {
  const spellings = [`${child},lun=3`, child, `memdiff:${child}`, `${child},ro`];
  const { url, search, get, stop } = await serve(["serve", "--port", "0", ...spellings.flatMap((disk) => ["--disk", disk])]);
  onTestFinished(stop);
  const { disks } = await (await get("machine.json")).json();
  expect(disks.map((disk) => disk.replace(/ [\da-f]{8}:/, " HASH:"))).toEqual([
    "diff:child.qcow2 HASH:files/0/child.qcow2,lun=3,parent=files/1/base%2C%20one.raw",
    "diff:child.qcow2 HASH:files/2/child.qcow2,parent=files/3/base%2C%20one.raw",
    "memdiff:files/4/child.qcow2,parent=files/5/base%2C%20one.raw",
    "files/6/child.qcow2,ro,parent=files/7/base%2C%20one.raw",
  ]);
  expect(disks[0].split(":")[1]).not.toBe(disks[1].split(":")[1]);
  expect((await tabvisor(["disk", "cat", disks[2].replace(/files\/[^,]*/g, (path) => url + path + search)])).bytes.equals(CONTENT)).toBe(
    true,
  );
});

test.for([
  ["raw", "raw"],
  ["vhd", "vpc"],
  ["vhdx", "vhdx"],
  ["qcow2", "qcow2"],
])("create makes a .%s, and resize keeps its content", async ([ending, format]) => {
  const image = join(folder, `new.${ending}`);
  expect(await tabvisor(["disk", "create", image, "4M"])).toMatchObject({ code: 0, stderr: "" });
  qemuImg("convert", "-n", "-O", format, base, image);
  expect(await tabvisor(["disk", "resize", image, "+1G"])).toMatchObject({ code: 0, stderr: "" });
  expect(JSON.parse(qemuImg("info", "-f", format, "--output=json", image))["virtual-size"]).toBe(2 ** 30 + 4 * 2 ** 20);
  qemuImg("compare", "-F", format, base, image);
});

test("create and resize lose data only when they are told to", async () => {
  const image = file("precious.img", CONTENT);
  const refusal = (advice) => ({ code: 2, stderr: expect.stringContaining(advice) });
  expect(await tabvisor(["disk", "create", image, "1M"])).toMatchObject(refusal("--force"));
  expect(await tabvisor(["disk", "resize", image, "1M"])).toMatchObject(refusal("--shrink"));
  expect(readFileSync(image).equals(CONTENT)).toBe(true);
  expect(await tabvisor(["disk", "resize", image, "1M", "--shrink"])).toMatchObject({ code: 0 });
  expect(readFileSync(image).equals(CONTENT.subarray(0, 2 ** 20))).toBe(true);
});
