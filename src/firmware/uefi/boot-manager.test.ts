// Disks from the usual tools, and what the boot manager and the file protocol make of them.
import { describe, expect, test } from "vitest";
import { query } from "../../base/inspect.ts";
import { Nvram } from "../nvram/variable-services.ts";
import { GLOBAL_VARIABLE } from "../nvram/protocol.ts";
import { numbersIn } from "./boot-variables.ts";
import { fileNode } from "./device-path.ts";
import { Protocol } from "./guids.ts";
import { encodeLoadOption } from "./load-option.ts";
import { memoryMedium } from "./medium.ts";
import { findPartitions } from "./partitions.ts";
import { matchesPattern } from "./protocols/collation.ts";
import { LoadedImage } from "./loaded-image.ts";
import { Status } from "./status.ts";
import { buildPe, fatImage, withTools } from "./testing/images.ts";
import { TestLoader } from "./testing/test-loader.ts";
import { decodeUcs2, encodeUcs2 } from "./text.ts";

const APP = buildPe(Uint8Array.of(0xc3));
const REMOVABLE = "EFI/BOOT/BOOTX64.EFI";
const RAN = "it ran, and returned EFI_SUCCESS";
const ESP = fatImage({ [REMOVABLE]: APP, "EFI/Some vendor/A long name.efi": APP });

const partitioned = (table, sector) =>
  withTools(`truncate -s 4M image; printf '${table}' | sfdisk -q image; dd if=esp of=image seek=${sector} conv=notrunc`, { esp: ESP })
    .image;
const GPT = partitioned("label: gpt\\n2048,2048,L\\n4096,2048,U\\n", 4096);

async function attempts(options) {
  const loader = new TestLoader(options);
  await loader.boot();
  return query(loader.uefi, "attempts").map(({ name, result }) => `${name}: ${result}`);
}

test("the removable path is found on GPT, on a logical MBR partition, on a disc, and with no table", async () => {
  const where = async (options) => (await attempts(options)).map((line) => line.replace("\\EFI\\BOOT\\BOOTX64.EFI on ", ""));
  const mbr = partitioned("label: dos\\n2048,6000,5\\n2049,100,83\\n4200,1000,ef\\n", 4200);
  const withoutPrimary = Buffer.from(GPT).fill(0, 1024, 1030).fill(1, 1030, 1040);
  expect(await where({ disks: [GPT, mbr, ESP, withoutPrimary] })).toEqual(
    ["LUN 0, partition 2", "LUN 1, partition 6", "LUN 2", "LUN 3, partition 2"].map((name) => `${name}: ${RAN}`),
  );
  const iso = withTools(
    "mkdir t; mv esp t; head -c 2048 t/esp > t/bios; rm image; xorriso -as mkisofs -b bios -no-emul-boot -eltorito-alt-boot -e esp -no-emul-boot -o image t",
    { esp: ESP },
  ).image;
  for (const dvd of [true, false]) expect(await where({ disks: [iso], dvd })).toContain(`LUN 0, boot image: ${RAN}`);
});

test("when nothing boots, each attempt has its reason", async () => {
  const disks = [
    ...["text", buildPe(APP, { machine: 0xaa64 }), APP.subarray(0, 516)].map((file) => fatImage({ [REMOVABLE]: file })),
    fatImage({}),
    new Uint8Array(4096),
  ];
  const loader = new TestLoader({ disks });
  await loader.boot();
  const reasons = [
    "it is not a PE image",
    "it is for Arm64, not x86-64",
    "the file is cut short",
    "there is no such file",
    "it has neither partitions nor a FAT file system",
  ];
  expect(query(loader.uefi, "attempts").map(({ result }) => result)).toEqual(reasons);
  for (const [lun, reason] of reasons.entries())
    for (const text of [loader.output, loader.crashed]) expect(text).toContain(`LUN ${lun}: ${reason}`);
});

test("BootNext comes once, then BootOrder, with each option's data and BootCurrent", async () => {
  const nvram = new Nvram();
  const set = (name, data) => nvram.inject({ name, vendor: GLOBAL_VARIABLE, attributes: 7, data });
  const [other, system] = (await findPartitions(memoryMedium(GPT))).map(({ node }) => node);
  const file = fileNode("\\efi\\some VENDOR\\a long name.efi");
  const option = (description, path, attributes = 1) => encodeLoadOption({ attributes, description, path, data: encodeUcs2(description) });
  const options = [
    option("short", [system, file]),
    option("off", [file], 0),
    option("next", [file], 0),
    option("gone", [other, file]),
    Uint8Array.of(1),
    option("device", [system]),
  ];
  for (const [index, data] of options.entries()) await set(`Boot000${index}`, data);
  await set("BootOrder", new Uint8Array(Uint16Array.of(1, 3, 4, 10, 5, 0).buffer));
  await set("BootNext", Uint8Array.of(2, 0));

  const loader = Object.assign(new TestLoader({ disks: [GPT], nvram }), { restless: true });
  const started = [];
  loader.onEntry = async (handle) => {
    const out = loader.put([0]);
    await loader.service("HandleProtocol", handle, loader.guid(Protocol.loadedImage), out);
    const { options: address, optionsSize } = loader.memory.readPlain(loader.word(out), LoadedImage);
    started.push([numbersIn(loader.nvram, "BootCurrent")[0], decodeUcs2(loader.memory.readBytes(address, optionsSize))]);
  };
  await loader.boot();
  expect(started).toEqual([
    [2, "next"],
    [5, "device"],
    [0, "short"],
    [0x2000, ""],
  ]);
  expect(loader.nvram.find("BootNext")).toBeUndefined();
  for (const line of [
    'Boot0001 "off": it is not active',
    'Boot0003 "gone": no drive has a FAT volume at HD(1,GPT,',
    "Boot0004: it is damaged",
    "Boot000A: there is no such variable",
  ])
    expect(loader.output).toContain(line);
});

test("each drive that could boot has a lasting entry, in the order of the LUNs, until the drive is gone", async () => {
  const nvram = new Nvram();
  const BLANK = new Uint8Array(4096);
  async function boot(...disks) {
    const loader = new TestLoader({ disks, nvram });
    const current = [];
    loader.onEntry = () => void current.push(...numbersIn(nvram, "BootCurrent"));
    await loader.boot();
    return { current, entries: nvram.list().flatMap(({ name, attributes }) => (/^Boot\d{4}$/.test(name) && attributes === 7 ? name : [])) };
  }
  expect(await boot(BLANK, ESP)).toEqual({ current: [0x2001], entries: ["Boot2001"] });
  expect((await boot(GPT, ESP)).current).toEqual([0x2000, 0x2001]);
  await nvram.inject({ ...nvram.find("BootOrder"), data: Uint8Array.of(1, 0x20, 0, 0x20) });
  expect((await boot(GPT, ESP)).current).toEqual([0x2001, 0x2000]);
  expect(await boot(GPT)).toEqual({ current: [0x2000], entries: ["Boot2000"] });
  expect(numbersIn(nvram, "BootOrder")).toEqual([0x2000]);
});

describe.each([12, 16, 32])("FAT%i", (bits) => {
  const [Open, Close, Delete, Read, Write, SetPosition, GetInfo, SetInfo] = [1, 2, 3, 4, 5, 7, 8, 9];
  const [READ, CREATE] = [1n, (1n << 63n) | 3n];
  const FILE_INFO = "09576e92-6d3f-11d2-8e39-00a0c969723b";
  const content = Buffer.from(Array.from({ length: 9000 }, (_, index) => `${index}\n`).join(""));

  test("what a loader writes, renames and deletes passes fsck, and mtools reads it", async () => {
    const disk = fatImage({ "Old folder/Größe.txt": content, "gone.txt": content }, bits);
    const loader = new TestLoader({ disks: [disk] });
    await loader.boot();
    const out = loader.put([0]);
    const ok = async (...args) => expect(await loader.method(...args)).toBe(Status.SUCCESS);
    await loader.service("LocateProtocol", loader.guid(Protocol.fileSystem), 0, out);
    await ok(loader.word(out), 1, out);
    const root = loader.word(out);
    const open = async (from, name, mode, attributes = 0) => (
      await ok(from, Open, out, loader.put(name), mode, attributes),
      loader.word(out)
    );
    async function setInfo(file, name, size) {
      const info = loader.put(new Uint8Array(600));
      const oldSize = loader.put([600]);
      await ok(file, GetInfo, loader.guid(FILE_INFO), oldSize, info);
      loader.memory.write(info + 80, encodeUcs2(name));
      if (size !== undefined) loader.memory.writeU64(info + 8, BigInt(size));
      return loader.method(file, SetInfo, loader.guid(FILE_INFO), loader.word(oldSize), info);
    }

    const old = await open(root, "\\OLD FOLDER\\.\\..\\old folder\\GRÖßE.TXT", READ);
    const [size, buffer] = [loader.put([99_999]), loader.put(new Uint8Array(99_999))];
    await ok(old, Read, size, buffer);
    expect(Buffer.from(loader.memory.readBytes(buffer, loader.word(size))).equals(content)).toBe(true);
    expect(await loader.method(old, Write, loader.put([1]), buffer)).toBe(Status.ACCESS_DENIED);

    const folder = await open(root, "New folder", CREATE, 0x10);
    for (let index = 0; index < 12; index++) await ok(await open(folder, `A rather long name ${index}.conf`, CREATE), Close);
    const file = await open(folder, "data.bin", CREATE);
    await ok(file, SetPosition, 1000);
    await ok(file, Write, size, buffer);
    expect(await setInfo(file, "A rather long name 3.conf")).toBe(Status.ACCESS_DENIED);
    expect(await setInfo(file, "\\Old folder\\linux+2-1.conf", 21_000)).toBe(Status.SUCCESS);
    expect(await setInfo(folder, "\\New folder\\inside")).toBe(Status.ACCESS_DENIED);
    expect(await setInfo(folder, "\\Old folder\\Moved")).toBe(Status.SUCCESS);
    await ok(await open(root, "gone.txt", 3n), Delete);
    await ok(await open(folder, "A rather long name 0.conf", 3n), Delete);
    const names = [];
    for (
      ;
      (await loader.method(folder, Read, (loader.memory.writeU64(size, 600n), size), buffer)) === Status.SUCCESS && loader.word(size) > 0;
    )
      names.push(decodeUcs2(loader.memory.readBytes(buffer + 80, 520)));
    expect(names).toEqual([".", "..", ...Array.from({ length: 11 }, (_, index) => `A rather long name ${index + 1}.conf`)]);
    expect(await loader.method(folder, Delete)).toBe(Status.WARN_DELETE_FAILURE);
    await ok(file, SetPosition, 50_000_000);
    expect(await loader.method(file, Write, loader.put([1]), buffer)).toBe(Status.VOLUME_FULL);

    const { output, image } = withTools(
      "mv image fat; fsck.fat -n fat; mdir -/ -b -i fat ::; mcopy -i fat '::Old folder/linux+2-1.conf' image",
      { image: disk },
    );
    expect(output).toContain("::/Old folder/Moved/A rather long name 11.conf");
    expect(output).not.toMatch(/gone|New folder|wrong/);
    expect(image.equals(Buffer.concat([Buffer.alloc(1000), content.subarray(0, 20_000)]))).toBe(true);
  });
});

test.each([
  ["*.EFI", "boot.efi", true],
  ["a?[b-d_]*x", "azcx", true],
  ["a?[b-d_]*x", "azex", false],
  ["*a*", "bbb", false],
])("the pattern %s on %s gives %s", (pattern, text, matches) => {
  expect(matchesPattern(text, pattern)).toBe(matches);
});
