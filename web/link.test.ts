import { expect, test } from "vitest";
import links from "../test/fixtures/links-version-1.json";
import { mistakesIn } from "./link-mistakes.ts";
import { readLink, writeLink } from "./link.ts";
import { fillIn, missingIn } from "./local-files.ts";

const read = (link) => readLink(new URLSearchParams(link));

test.for(Object.entries(links))("a link of version 1 opens, and is written back: %s", ([link, options]) => {
  expect(read(link)).toEqual(options);
  const query = new URLSearchParams("panel=memory&memory=3G");
  writeLink(query, options);
  expect([query.get("v"), query.get("panel"), readLink(query)]).toEqual(["1", "memory", options]);
});

test("a link of another version is refused", () => {
  expect(() => read("v=2&memory=1G")).toThrow("version 2");
});

test("the default machine has an empty link", () => {
  const query = new URLSearchParams("v=1&memory=1G");
  writeLink(query, { trace: false });
  expect(query.size).toBe(0);
});

test("a link leaves out the defaults, and spells the site's own files by short URLs", () => {
  const query = new URLSearchParams();
  const disks = ["diff:work:https://site/app/a.img,parent=https://site/app/b.img"];
  writeLink(query, { guest: "default", memory: "512M", cpu: "jit", shares: ["mem:"], disks }, "https://site/app/");
  expect([...query]).toEqual([
    ["v", "1"],
    ["guest", "default"],
    ["disk", "diff:work:a.img,parent=b.img"],
  ]);
});

test("local files keep their places in a link, and can be given again", () => {
  const [kernel, child, parent] = ["vmlinuz", "os.avhdx", "os.vhdx"].map((name) => new File(["content"], name));
  const options = { kernel, disks: ["mem:1M", { disk: "diff:work:file:os.avhdx,lun=3", files: [child, parent] }] };
  const query = new URLSearchParams();
  writeLink(query, options);
  expect(missingIn(readLink(query))).toEqual(["vmlinuz", "os.avhdx", "os.vhdx"]);
  expect(fillIn(readLink(query), [parent, kernel, child])).toEqual(options);
});

test.for([
  ["paravisor=no&trace=0&uefi=off", { paravisor: false, trace: false, uefi: false }],
  ["paravisor&trace=YES&uefi=uefi", { paravisor: true, trace: true, uefi: true }],
])("a switch reads as it is meant: %s", ([link, options]) => {
  expect(read(link)).toEqual(options);
});

test("a link's mistakes are named", () => {
  expect(() => read("paravisor=maybe")).toThrow('paravisor must be 1 or 0, not "maybe"');
  expect(mistakesIn(new URLSearchParams("mem=1G&secureBoot=1&zz=1&utm_source=a&panel=disks&present=2&memory=1G"), ["storage"])).toEqual([
    'the page ignores what it does not know in the link: "mem" (did you mean memory?), "secureBoot" (did you mean secure-boot?), "zz"',
    'the link\'s panel "disks" is unknown. There are storage',
    'in the link, present must be 1 or 0, not "2"',
  ]);
});
