import { expect, test } from "vitest";
import { assignLuns, parseDisk } from "./spec.ts";

const image = (file: string, raw = false) => ({ kind: "image", file, raw });

test.each([
  ["a,b.img", { source: image("a,b.img"), readOnly: false }],
  ["file:mem:1G,ro", { source: image("mem:1G"), readOnly: true }],
  ["raw:C:\\disks\\a.vhd, LUN=255", { source: image("C:\\disks\\a.vhd", true), lun: 255 }],
  ["a.iso,dvd", { dvd: true, readOnly: true }],
  ["mem:1.5G,sector=4096", { source: { kind: "mem", size: 1.5 * 2 ** 30 }, sectorSize: 4096 }],
  ["diff:C:\\layer:D:\\a.vhdx", { source: { kind: "diff", name: "C:\\layer", base: image("D:\\a.vhdx") } }],
  ["diff:a:/b.img", { source: { name: "a", base: image("/b.img") } }],
  [
    "memdiff:cache:c:https://example.test:8/a.img,cache-size=2M",
    { source: { base: { kind: "cache", name: "c", base: image("https://example.test:8/a.img") } }, cache: { limit: 2 ** 21 } },
  ],
  ["a.avhdx,parent=x/b.avhdx,parent=c.vhdx", { files: ["x/b.avhdx", "c.vhdx"] }],
  ["a,nvme", { nvme: 0 }],
  ["a,NVMe=7,ro", { nvme: 7, readOnly: true }],
])("%s", (text, config) => expect(parseDisk(text)).toMatchObject(config));

test.each([
  ["", /file name is missing/],
  ["mem:lots", /not a size/],
  ["mem:1000", /whole 512-byte sectors/],
  ["a,lun=256", /from 0 to 255/],
  ["a,ro,ro", /twice/],
  ["a,ro=1", /no value/],
  ["a,nvme=8", /from 0 to 7/],
  ["a,nvme=", /from 0 to 7/],
  ["a,nvme,dvd", /no DVD/],
  ["a,sector=1024", /512 or 4096/],
  ["diff:a.img", /diff:NAME:DISK/],
  ["cache:http://example.test/a.img", /cache:NAME:DISK/],
  ["a,write-back", /needs a cache/],
  [`${"memdiff:".repeat(17)}a`, /at most 16 layers/],
])("%s is refused", (text, message) => expect(() => parseDisk(text)).toThrow(message));

test("disks take the LUNs that they ask for, and the others fill the gaps", () => {
  expect(assignLuns([{}, { lun: 0 }, { lun: 2 }, {}])).toEqual([1, 0, 2, 3]);
  expect(() => assignLuns([{ lun: 1 }, { lun: 1 }])).toThrow(/two disks have LUN 1/);
});
