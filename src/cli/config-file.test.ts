import { join } from "node:path";
import { afterAll, expect, test } from "vitest";
import { scratch } from "../../test/support/command.ts";
import { parseDuration } from "../base/duration.ts";
import { fileSchema } from "../config/file-schema.ts";
import { parseOptions } from "../config/options.ts";
import { readConfigFile } from "./config-file.ts";

const { folder, file } = scratch(afterAll);
const read = (content) => readConfigFile(file("vm.json", content));
const beside = (name) => join(folder, name);

test("paths are relative to the file, and nothing else changes", async () => {
  const unmoved = { cmdline: "a", memory: "1G", initrd: "https://127.0.0.1/initrd", nvram: "/vars" };
  const disks = ["diff:changes:./a.vhdx,ro,parent=b.vhdx", "mem:1G", { disk: "c.qcow2", files: ["d.qcow2"] }];
  const shares = ["src,ro", "mem:", { source: "..", tag: "up" }];
  expect(await read(JSON.stringify({ $schema: "x", ...unmoved, kernel: "k", trace: "t", disks, shares }))).toEqual({
    ...unmoved,
    kernel: beside("k"),
    trace: beside("t"),
    disks: [
      `diff:${beside("changes")}:${beside("a.vhdx")},ro,parent=${beside("b.vhdx")}`,
      "mem:1G",
      `${beside("c.qcow2")},parent=${beside("d.qcow2")}`,
    ],
    shares: [beside("src,ro"), "mem:", { source: `${folder}/..`, tag: "up" }],
  });
});

test("a file from PowerShell is read, and its memory counts MiB", async () => {
  expect(parseOptions(await read(Buffer.from('\ufeff{\r\n"memory": 1024\r\n}', "utf16le"))).settings.memory).toBe(2 ** 30);
});

test.for([
  ['{\n"uefi": true,\n}', "it is not JSON: .* on line 3"],
  ["[]", "it must hold an object"],
  ['{ "disk": ["a"] }', 'there is no option "disk"; write "disks"'],
  ['{ "disks": ["a"], "disks": ["b"] }', '"disks" is given twice'],
  ['{ "uefi": "yes" }', "uefi must be true or false"],
  ['{ "memory": "lots" }', '"lots" is not a size'],
])("%j is refused", async ([content, message]) => {
  await expect(read(content)).rejects.toThrow(new RegExp(`vm.json: ${message}`));
});

test("the schema describes the options", () => {
  expect(fileSchema()).toMatchObject({
    additionalProperties: false,
    properties: { cpu: { enum: ["jit", "interpreter"] }, kernel: { type: "string" }, disks: { type: "array" }, uefi: { type: "boolean" } },
  });
});

test("sizes and times are taken as people type them", () => {
  const memoryOf = (memory) => parseOptions({ memory }).settings.memory / 2 ** 20;
  expect(["1024", "512m", "268435456", 2 ** 28].map(memoryOf)).toEqual([1024, 512, 256, 256]);
  expect(() => memoryOf(1024)).toThrow("too little");
  expect(["90", "1e2", ".5", "5m", "1h30m", "2 min", "250ms", "1.5H"].map(parseDuration)).toEqual([
    90, 100, 0.5, 300, 5400, 120, 0.25, 5400,
  ]);
  for (const text of ["", "5x", "1m30", "m"]) expect(() => parseDuration(text)).toThrow("is not a time");
});
