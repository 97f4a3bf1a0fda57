import { describe, expect, test } from "vitest";
import { SavedStateError } from "../../base/saved-state.ts";
import { decodeNvramFile } from "./file-format.ts";
import { Nvram } from "./variable-services.ts";
import { EfiStatus, GLOBAL_VARIABLE, HARDWARE_ERROR_VARIABLE } from "./protocol.ts";
import { OWNER as VENDOR } from "./testing/signing.ts";
import { MAX_VARIABLE_SIZE, MAX_WRITE_SIZE, STORE_SIZE } from "./variable.ts";

const { SUCCESS, INVALID_PARAMETER, UNSUPPORTED, BUFFER_TOO_SMALL, NOT_FOUND, WRITE_PROTECTED, OUT_OF_RESOURCES, DEVICE_ERROR } = EfiStatus;
const [NV, BS, RT, APPEND] = [1, 2, 4, 0x40];
const ALL = NV | BS | RT;

const set = async (nvram, name, attributes, data = [], vendor = VENDOR) =>
  (await nvram.setVariable(name, vendor, attributes, data.length, Uint8Array.from(data))).status;
const get = (nvram, name, vendor = VENDOR) => nvram.getVariable(name, vendor, MAX_VARIABLE_SIZE, true);

function names(nvram) {
  const found = [];
  for (let next = { name: "", vendor: VENDOR }; (next = nvram.getNextVariableName(next.name, next.vendor, 512)).status === SUCCESS;)
    found.push(next.name);
  return found;
}

async function booted(init) {
  const nvram = new Nvram(init);
  nvram.prepareForBoot();
  for (const [name, attributes] of Object.entries({ Kept: ALL, Hidden: NV | BS, Passing: BS | RT }))
    await set(nvram, name, attributes, [1, 2, 3]);
  return nvram;
}

describe("GetVariable", () => {
  test.each([
    ["a null name", [undefined, VENDOR, 3, true], { status: INVALID_PARAMETER }],
    ["a null vendor", ["Kept", undefined, 3, true], { status: INVALID_PARAMETER }],
    ["a null size", ["Kept", VENDOR, undefined, true], { status: INVALID_PARAMETER }],
    ["a null buffer that is large enough", ["Kept", VENDOR, 3, false], { status: INVALID_PARAMETER }],
    ["a null buffer of size 0", ["Kept", VENDOR, 0, false], { status: BUFFER_TOO_SMALL, size: 3, attributes: ALL }],
    ["a short buffer", ["Kept", VENDOR, 2, true], { status: BUFFER_TOO_SMALL, size: 3, attributes: ALL }],
    ["another case", ["kept", VENDOR, 3, true], { status: NOT_FOUND }],
    ["another vendor", ["Kept", GLOBAL_VARIABLE, 3, true], { status: NOT_FOUND }],
    ["an empty name", ["", VENDOR, 3, true], { status: NOT_FOUND }],
  ])("with %s", async (_, args, expected) => {
    expect((await booted()).getVariable(...args)).toEqual({ ...expected, reason: expect.any(String) });
  });

  test("gives a copy of the data", async () => {
    const nvram = await booted();
    get(nvram, "Kept").data.fill(0);
    expect(get(nvram, "Kept")).toEqual({ status: SUCCESS, attributes: ALL, size: 3, data: Uint8Array.of(1, 2, 3) });
  });
});

describe("GetNextVariableName", () => {
  test.each([
    ["a null name", [undefined, VENDOR, 64], { status: INVALID_PARAMETER }],
    ["a null size", ["", VENDOR, undefined], { status: INVALID_PARAMETER }],
    ["a name that its buffer does not end", ["Kept", VENDOR, 8], { status: INVALID_PARAMETER }],
    ["a name that is not there", ["Gone", VENDOR, 64], { status: INVALID_PARAMETER }],
    ["a short buffer", ["Kept", VENDOR, 10], { status: BUFFER_TOO_SMALL, size: 14 }],
    ["just enough room", ["Kept", VENDOR, 14], { status: SUCCESS, size: 14, name: "Hidden", vendor: VENDOR }],
    ["the last name", ["Passing", VENDOR, 64], { status: NOT_FOUND }],
  ])("with %s", async (_, args, expected) => {
    expect((await booted()).getNextVariableName(...args)).toMatchObject(expected);
  });

  test("keeps its order when a variable is rewritten", async () => {
    const nvram = await booted();
    await set(nvram, "Kept", ALL, [9]);
    expect(names(nvram)).toEqual(["SignatureSupport", "SetupMode", "SecureBoot", "Kept", "Hidden", "Passing"]);
  });
});

describe("SetVariable", () => {
  const one = Uint8Array.of(1);

  test.each([
    ["a null name", [undefined, VENDOR, ALL, 1, one], INVALID_PARAMETER],
    ["an empty name", ["", VENDOR, ALL, 1, one], INVALID_PARAMETER],
    ["a null vendor", ["New", undefined, ALL, 1, one], INVALID_PARAMETER],
    ["null data with a size", ["New", VENDOR, ALL, 1, undefined], INVALID_PARAMETER],
    ["run-time access alone", ["New", VENDOR, NV | RT, 1, one], INVALID_PARAMETER],
    ["an unknown attribute", ["New", VENDOR, ALL | 0x100, 1, one], INVALID_PARAMETER],
    ["count-based authentication", ["New", VENDOR, ALL | 0x10, 1, one], UNSUPPORTED],
    ["enhanced authentication", ["New", VENDOR, ALL | 0x80, 1, one], UNSUPPORTED],
    ["two kinds of authentication", ["New", VENDOR, ALL | 0xa0, 1, one], INVALID_PARAMETER],
    ["a misnamed error record", ["New", HARDWARE_ERROR_VARIABLE, ALL | 8, 1, one], INVALID_PARAMETER],
    ["other attributes than before", ["Kept", VENDOR, NV | BS, 1, one], INVALID_PARAMETER],
    ["other attributes, to delete", ["Kept", VENDOR, NV | BS, 0, undefined], INVALID_PARAMETER],
    ["nothing to delete", ["New", VENDOR, ALL, 0, undefined], NOT_FOUND],
    ["a read-only variable", ["SecureBoot", GLOBAL_VARIABLE, BS | RT, 1, one], WRITE_PROTECTED],
    ["too much data", ["New", VENDOR, ALL, MAX_VARIABLE_SIZE, new Uint8Array(MAX_VARIABLE_SIZE)], INVALID_PARAMETER],
    ["a size that no buffer has", ["New", VENDOR, ALL, MAX_WRITE_SIZE + 1, undefined], INVALID_PARAMETER],
  ])("refuses %s, and changes nothing", async (_, args, status) => {
    const nvram = await booted();
    const before = nvram.save();
    expect(await nvram.setVariable(...args)).toEqual({ status, reason: expect.any(String) });
    expect(nvram.save()).toEqual(before);
  });

  test("deletes with no data, or with no access", async () => {
    const nvram = await booted();
    expect([await set(nvram, "Kept", ALL), await set(nvram, "Hidden", 0, [1]), await set(nvram, "Passing", 0)]).toEqual([
      SUCCESS,
      SUCCESS,
      SUCCESS,
    ]);
    expect(names(nvram)).toHaveLength(3);
  });

  test("appends, and an empty append neither deletes nor makes", async () => {
    const nvram = await booted();
    for (const [name, data] of [
      ["Kept", [3, 4]],
      ["Kept", []],
      ["New", [5]],
      ["None", []],
    ])
      expect(await set(nvram, name, ALL | APPEND, data)).toBe(SUCCESS);
    expect(get(nvram, "Kept")).toMatchObject({ attributes: ALL, data: Uint8Array.of(1, 2, 3, 3, 4) });
    expect(get(nvram, "New")).toMatchObject({ attributes: ALL, size: 1 });
    expect(get(nvram, "None").status).toBe(NOT_FOUND);
  });

  test("takes an error record by its proper name", async () => {
    expect(await set(await booted(), "HwErrRec00A1", ALL | 8, [1], HARDWARE_ERROR_VARIABLE)).toBe(SUCCESS);
  });

  test("a full store refuses more, and still lets a variable shrink or go", async () => {
    const nvram = await booted();
    const remaining = (attributes) => nvram.queryVariableInfo(attributes).remainingStorage;
    expect(nvram.queryVariableInfo(ALL)).toMatchObject({ status: SUCCESS, maxStorage: STORE_SIZE, maxVariableSize: MAX_VARIABLE_SIZE });
    const volatileRoom = remaining(BS);
    for (const name of "AB") await set(nvram, name, ALL, new Uint8Array(100_000));
    expect(await set(nvram, "Kept", ALL | APPEND, new Uint8Array(remaining(ALL) + 1))).toBe(OUT_OF_RESOURCES);
    expect(await set(nvram, "Kept", ALL | APPEND, new Uint8Array(remaining(ALL)))).toBe(SUCCESS);
    expect([remaining(ALL), remaining(BS), await set(nvram, "C", ALL, [1])]).toEqual([0, volatileRoom, OUT_OF_RESOURCES]);
    expect([await set(nvram, "A", ALL, [1]), await set(nvram, "B", 0), await set(nvram, "C", ALL, [1])]).toEqual([
      SUCCESS,
      SUCCESS,
      SUCCESS,
    ]);
  });
});

test.each([
  [0, INVALID_PARAMETER],
  [NV, INVALID_PARAMETER],
  [RT, INVALID_PARAMETER],
  [ALL | 0x10, UNSUPPORTED],
  [BS, SUCCESS],
  [ALL | 0x60, SUCCESS],
])("QueryVariableInfo answers the attributes %i with %i", async (attributes, status) =>
  expect((await booted()).queryVariableInfo(attributes).status).toBe(status),
);

describe("phases", () => {
  test("at run time, boot-time variables are hidden and volatile ones are read-only", async () => {
    const nvram = await booted();
    nvram.exitBootServices();
    expect(names(nvram).slice(3)).toEqual(["Kept", "Passing"]);
    expect([get(nvram, "Hidden").status, nvram.getNextVariableName("Hidden", VENDOR, 64).status]).toEqual([NOT_FOUND, INVALID_PARAMETER]);
    expect([await set(nvram, "Hidden", 0), await set(nvram, "Passing", BS | RT, [1])]).toEqual([WRITE_PROTECTED, WRITE_PROTECTED]);
    expect([await set(nvram, "New", NV | BS, [1]), await set(nvram, "New", BS | RT, [1])]).toEqual([INVALID_PARAMETER, INVALID_PARAMETER]);
    expect([nvram.queryVariableInfo(NV | BS).status, await set(nvram, "New", ALL, [1])]).toEqual([INVALID_PARAMETER, SUCCESS]);
  });

  test("a reset keeps only the non-volatile variables, and shows them all again", async () => {
    const nvram = await booted();
    nvram.exitBootServices();
    nvram.reset();
    expect(names(nvram)).toEqual(["Kept", "Hidden"]);
  });

  test("saved state has the phase, the volatile variables and this boot's images", async () => {
    const nvram = await booted();
    await set(nvram, "\ud800", ALL, [1]);
    await nvram.checkImage("loader", new Uint8Array(1));
    nvram.exitBootServices();
    const copy = new Nvram();
    copy.restore(nvram.save());
    expect([names(copy), copy.list(), copy.images]).toEqual([names(nvram), nvram.list(), nvram.images]);
    expect(() => copy.restore(nvram.save().subarray(0, 30))).toThrow(SavedStateError);
    expect(copy.list()).toEqual(nvram.list());
  });
});

describe("with a storage", () => {
  function fakeStorage() {
    const storage = {
      name: "fake",
      files: [],
      failing: false,
      async replace(bytes) {
        await new Promise((resolve) => setTimeout(resolve));
        if (storage.failing) throw new Error("the disk is full");
        storage.files.push(bytes);
      },
      close: async () => {},
    };
    return storage;
  }

  test("only a change to a non-volatile variable is written, and a failed write changes nothing", async () => {
    const storage = fakeStorage();
    const nvram = await booted({ storage });
    await set(nvram, "Kept", ALL, [1, 2, 3]);
    expect(storage.files.map((file) => decodeNvramFile(file, "fake").map(({ name }) => name))).toEqual([["Kept"], ["Kept", "Hidden"]]);
    storage.failing = true;
    expect(await nvram.setVariable("Kept", VENDOR, 0, 0, undefined)).toEqual({ status: DEVICE_ERROR, reason: "the disk is full" });
    expect(get(nvram, "Kept").size).toBe(3);
  });

  test("writes that overlap all arrive, in order, before it closes", async () => {
    const storage = fakeStorage();
    const nvram = new Nvram({ storage });
    for (const byte of [1, 2, 3]) void set(nvram, "Log", ALL | APPEND, [byte]);
    expect(nvram.settle()).toBeDefined();
    await nvram.close();
    expect([nvram.settle(), decodeNvramFile(storage.files.at(-1), "fake")[0].data]).toEqual([undefined, Uint8Array.of(1, 2, 3)]);
    expect(await set(nvram, "Late", ALL, [1])).toBe(DEVICE_ERROR);
  });
});
