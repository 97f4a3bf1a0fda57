import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { crc32 } from "../../base/crc32.ts";
import { MiB } from "../../base/size.ts";
import { dumpIgvm, formatIgvm, IgvmError, nativeContext, readIgvm, vsmContext, writeIgvm } from "../../igvm.ts";
import { machineLayout } from "../../memory/layout.ts";
import { words } from "../testing/kernels.ts";
import { igvmImage } from "./load.ts";
import * as make from "./testing/files.ts";

const { area, context, file, insert, LARGE, page, PAGE, platform, region, required, tableRegion } = make;

fc.configureGlobal({ seed: 1 });

/** Puts the checksum right after a change. */
function sealed(bytes) {
  const copy = Buffer.from(bytes);
  const [version, offset, size] = [4, 8, 12].map((at) => copy.readUInt32LE(at));
  copy.writeUInt32LE(0, 20);
  copy.writeUInt32LE(crc32(copy.subarray(offset, offset + size), crc32(copy.subarray(0, version === 1 ? 24 : 32))), 20);
  return copy;
}

const patched = (bytes, offset, value) => sealed(Buffer.from(bytes).fill(words(value), offset, offset + 4));

/** Written out by hand from the specification, with what our writer would not do: a gap, shared and unused data. */
function fixture(version) {
  const fixed = Buffer.concat([Buffer.from("IGVM"), words(version, 40, 104, 4248, 0), version === 2 ? words(0, 4096) : words(7, 7)]);
  const headers = [
    words(0x001, 16, 4, 0x0001_0000, 0, 0),
    words(0x302, 24, 0x5000, 0, 4, 152, 2, 0),
    words(0x8000_03ff, 3, 0x00cc_bbaa, 0),
    words(0x302, 24, 0, 1, 4, 152, 0, 2),
  ];
  return sealed(Buffer.concat([fixed, words(7, 7), ...headers, Buffer.from("(unused)"), Buffer.alloc(PAGE, "page")]));
}

function failure(action) {
  try {
    action();
  } catch (error) {
    expect(error).toBeInstanceOf(IgvmError);
    if (error.header !== undefined) expect(error.message).toMatch(new RegExp(`^header ${error.header}\\b`));
    return error;
  }
  return undefined;
}

describe("CoRIM and Arm CCA", () => {
  /** Written out by hand from the specification. The payloads have odd sizes, so the context's data is not aligned. */
  const REALM = sealed(
    Buffer.concat([
      Buffer.from("IGVM"),
      words(2, 32, 144, 176 + 8 + PAGE, 0, 1, 4096),
      words(0x001, 16, 2, 0x0001_0600, 0, 0),
      words(0x104, 16, 2, 176, 5, 0),
      words(0x105, 16, 2, 181, 3, 0),
      words(0x106, 32, 2, 0, 2, 0, 1, 0, 0x0102, 0),
      words(0x304, 20, 0, 0, 2, 184, 0, 0),
      Buffer.from("corimsig"),
      words(7, 0),
      Buffer.alloc(56),
      words(0x8000, 0, 1, 0),
      Buffer.alloc(PAGE - 80),
    ]),
  );

  test("a realm's file is explained, and written back byte for byte", () => {
    expect(dumpIgvm(REALM)).toMatchObject({
      needs: "ARM64 with Arm CCA",
      headers: [
        { platformType: "cca" },
        { type: "corimDocument", fileOffset: "0xb0", size: "0x5" },
        { type: "corimSignature", fileOffset: "0xb5", size: "0x3" },
        {
          type: "ccaPolicy",
          required: ["debug"],
          forbidden: ["sharedEncryptionContext"],
          hashAlgorithm: "sha384",
          liveFirmwareActivation: "allow",
        },
        { format: "cca", registers: { x0: "0x7", pc: "0x8000", flags: "0x1" } },
      ],
    });
    expect(formatIgvm(REALM)).toMatch(/corimDocument +size=0x5/);
    expect(REALM.equals(writeIgvm(readIgvm(REALM)))).toBe(true);
    expect(REALM.equals(writeIgvm({ ...readIgvm(REALM), original: undefined }))).toBe(true);
  });

  test.each([
    ["only for arm64", 24, 0],
    ["outside the file's data", 72, 2 * PAGE],
    ["no CoRIM document before it", 56, 0x105],
    ["has one already", 80, 0x104],
    ["both clear and set", 128, 2],
    ["which is not cca", 44, 0x0001_0100],
    ["reserved bits", 140, 1],
  ])("a file is refused with: %s", (message, offset, value) => {
    expect(failure(() => readIgvm(patched(REALM, offset, value))).message).toContain(message);
  });

  test("a document does not keep a native file from loading", () => {
    const document = { type: "corimDocument", compatibilityMask: 1, data: Buffer.from("corim") };
    const [plain, described] = [[], [document]].map((more) =>
      readIgvm(writeIgvm(file(platform(), more, page(LARGE, Buffer.from("code")), context()))),
    );
    const load = (igvm) => igvmImage(igvm, { layout: machineLayout(128 * MiB) }, { cmdline: "" }).segments;
    expect(load(described)).toEqual(load(plain));
  });
});

describe("round trips", () => {
  test.each([1, 2])("a version %i file from another writer is understood, and written back byte for byte", (version) => {
    const read = readIgvm(fixture(version));
    const data = new Uint8Array(Buffer.alloc(PAGE, "page"));
    expect(read.headers).toEqual([
      platform("native", { compatibilityMask: 4 }),
      page(0x5000, data, { compatibilityMask: 4, flags: ["unmeasured"] }),
      { type: "unknown", optional: true, code: 0x3ff, body: Uint8Array.of(0xaa, 0xbb, 0xcc) },
      page(2 ** 32, data, { compatibilityMask: 4, dataType: "cpuid" }),
    ]);
    expect(fixture(version).equals(writeIgvm(read))).toBe(true);
  });

  test("a file that was read can be edited", () => {
    const read = readIgvm(fixture(2));
    read.headers.splice(1, 0, page(0, Uint8Array.of(9), { compatibilityMask: 4 }));
    const { headers } = readIgvm(writeIgvm(read));
    expect([headers[1].data.subarray(0, 2), headers.slice(2)]).toEqual([Uint8Array.of(9, 0), read.headers.slice(2)]);
  });

  const u32 = fc.integer({ min: 0, max: 2 ** 32 - 1 });
  const u64 = fc.bigInt(0n, 2n ** 64n - 1n);
  const filled = (size) => fc.nat(255).map((first) => new Uint8Array(size).fill(first, 0, 1).fill(255 - first, -1));
  const each = (names, arbitrary) => Object.fromEntries(names.split(" ").map((name) => [name, arbitrary]));
  const compatibilityMask = fc.constantFrom(1, 2, 2 ** 31, 2 ** 31 + 3);
  const record = (type, fields) => fc.record({ type: fc.constant(type), compatibilityMask, ...fields });

  /** Each gives directives for an address and an index of its own. */
  const directives = fc.oneof(
    record("pageData", {
      flags: fc.subarray(["unmeasured", "shared"]),
      dataType: fc.constantFrom("normal", "secrets", "cpuid", "cpuidExtended", 9),
      data: fc.option(filled(PAGE), { nil: undefined }),
      optional: fc.constantFrom(true, undefined),
    }),
    record("pageData", {
      flags: fc.constant(["large"]),
      dataType: fc.constant("normal"),
      data: fc.option(filled(LARGE), { nil: undefined, freq: 2 }),
    }),
    record("requiredMemory", { size: fc.nat(2 ** 19).map((pages) => pages * PAGE), flags: fc.subarray(["vtl2Protectable"]) }),
    record("errorRange", { size: fc.nat(512).map((pages) => pages * PAGE) }),
  );
  const unplaced = fc.oneof(
    record("snpIdBlock", {
      authorKeyEnabled: fc.nat(1),
      launchDigest: filled(48),
      ...each("familyId imageId", filled(16)),
      ...each("version guestSvn idKeyAlgorithm authorKeyAlgorithm", u32),
      ...each("idKeySignature authorKeySignature", filled(144)),
      ...each("idPublicKey authorPublicKey", filled(152)),
    }),
    record("vbsMeasurement", {
      ...each("version productId moduleId securityVersion policyFlags", u32),
      digestAlgorithm: fc.constantFrom("sha256", 5),
      signingAlgorithm: fc.constantFrom("ecdsaP384", "invalid"),
      digest: filled(64),
      signature: filled(256),
      publicKey: filled(512),
    }),
    fc.uint8Array().map((body) => ({ type: "unknown", optional: true, code: 0x3f0, body })),
  );
  const group = fc.oneof(
    directives.map((header) => (gpa) => [{ ...header, gpa }]),
    unplaced.map((header) => () => [header]),
    fc
      .tuple(fc.subarray(make.PARAMETERS), fc.nat(2 * PAGE - 1), fc.option(filled(2 * PAGE), { nil: undefined }))
      .map(([types, offset, data]) => (gpa, index) => [
        area(index, 2 * PAGE, { data }),
        ...types.map((type) => ({ type, area: index, offset })),
        insert(index, gpa),
      ]),
  );
  const files = fc
    .tuple(fc.constantFrom(1, 2), u64, filled(PAGE), fc.array(group, { maxLength: 12 }))
    .map(([version, big, vmsa, groups]) => ({
      ...file(
        platform("native"),
        platform("vsm", { compatibilityMask: 2, highestVtl: 2 }),
        platform("sevSnp", { compatibilityMask: 2 ** 31, sharedGpaBoundary: big }),
        { type: "guestPolicy", policy: big, compatibilityMask: 2 ** 31 },
        region(0, LARGE, { maximumGpa: big - (big % BigInt(LARGE)) }),
        tableRegion(LARGE, 4, 1),
        groups.flatMap((headers, index) => headers(BigInt(index + 1) << 32n, index)),
        context(nativeContext({ rip: big })),
        context(vsmContext({ rax: big }, 2), { compatibilityMask: 2 }),
        context(vmsa, { compatibilityMask: 2 ** 31, gpa: 0x1000n, vpIndex: 3 }),
      ),
      version,
    }));

  test("every kind of header comes back as it was written, and can be shown", () => {
    const comparable = (headers) => headers.map(({ data, ...rest }) => ({ ...rest, data: data && [data.length, crc32(data)] }));
    fc.assert(
      fc.property(files, (original) => {
        const bytes = writeIgvm(original);
        const read = readIgvm(bytes);
        expect([read.version, comparable(read.headers)]).toEqual([original.version, comparable(original.headers)]);
        expect(Buffer.compare(writeIgvm(read), bytes)).toBe(0);
        expect(Buffer.compare(writeIgvm({ ...read, original: undefined }), bytes)).toBe(0);
        expect(JSON.parse(JSON.stringify(dumpIgvm(bytes))).headers).toHaveLength(original.headers.length);
      }),
      { numRuns: 60 },
    );
  });

  test("a file with damaged headers is refused with an IgvmError, or else round-trips, shows and loads", () => {
    const original = writeIgvm(make.relocatableGuest("vsm"));
    const headersEnd = 32 + Buffer.from(original).readUInt32LE(12);
    const layout = machineLayout(128 * MiB);
    const place = fc.oneof(
      fc.integer({ min: 4, max: headersEnd }),
      fc.integer({ min: original.length - PAGE, max: original.length - 3000 }),
    );
    fc.assert(
      fc.property(fc.array(fc.tuple(place, fc.oneof(fc.nat(3), fc.nat(255))), { minLength: 1, maxLength: 2 }), (changes) => {
        const bytes = sealed(changes.reduce((all, [offset, value]) => all.fill(value, offset, offset + 1), Buffer.from(original)));
        if (failure(() => readIgvm(bytes))) return;
        expect(bytes.equals(writeIgvm(readIgvm(bytes)))).toBe(true);
        expect(formatIgvm(bytes)).toMatch(/^IGVM version/);
        failure(() => {
          const { segments } = igvmImage(readIgvm(bytes), { layout }, { base: 64 * MiB });
          if (segments.some(({ start, end }) => start < end && (start < 0 || end > 128 * MiB))) throw new Error("outside RAM");
        });
      }),
      { numRuns: 400 },
    );
  });
});

describe("damaged files", () => {
  const good = fixture(2);

  test.each([
    ["it is not an IGVM file", Buffer.from("MZ"), undefined],
    ["format version 3 is unknown", patched(good, 4, 3), undefined],
    ["the page size, 3000,", patched(good, 28, 3000), undefined],
    ["the checksum is wrong", Buffer.from(good).fill(1, 73, 74), undefined],
    ["variable headers outside the file", patched(good, 12, 0x10_0000), undefined],
    ["it has 4249 bytes", Buffer.concat([good, Buffer.of(0)]), undefined],
    ["truncated at 100 of 4248 bytes", good.subarray(0, 100), 2],
    ["truncated at 4000 of 4248 bytes", good.subarray(0, 4000), 1],
    ["is outside the file's data", patched(good, 132, 153), 3],
    ["is outside the file's data", patched(good, 132, 40), 3],
    ["is outside the file's data", patched(good, 132, 0xffff_ffff), 3],
    ["reaches past the end", patched(good, 116, 32), 3],
    ["unknown, and is not marked optional", patched(good, 96, 0x3ff), 2],
    ["padding is not zero", patched(good, 108, 1), 2],
    ["it has 3 bytes, and should have 8", patched(good, 96, 0x307), 2],
    ["reserved bits are set", patched(good, 88, 8), 1],
    ["not a multiple of 4 KiB", patched(good, 72, 0x5001), 1],
  ])("%s", (message, bytes, header) => {
    expect(failure(() => readIgvm(bytes))).toMatchObject({ message: expect.stringContaining(message), header });
  });

  test("a file cut anywhere is called truncated", () => {
    for (let length = 4; length < good.length; length += length < 160 ? 1 : 97) {
      expect(failure(() => readIgvm(good.subarray(0, length))).message).toContain("truncated");
    }
  });
});

describe("the rules", () => {
  const second = { compatibilityMask: 2 };
  const policy = { type: "guestPolicy", policy: 0n, compatibilityMask: 1 };

  test.each([
    ["platform headers must come before initialization", [policy, platform("vsm", second)]],
    ["initialization headers must come before directive", [page(0), policy]],
    ["must have one bit set", [platform("vsm", { compatibilityMask: 6 })]],
    ["another platform has the compatibility mask", [platform("vsm")]],
    ["declared twice", [platform("native", second)]],
    ["names a platform that is not declared", [page(0, undefined, { compatibilityMask: 3 })]],
    ["not a multiple of 2 MiB", [page(PAGE, undefined, { flags: ["large"] })]],
    ["its size, 0x64, is not a multiple", [required(0, 100)]],
    ["beyond the 52 bits", [page(2n ** 63n)]],
    ["overlaps 0x0-0x200000 of header 1", [page(0, undefined, { flags: ["large"] }), page(LARGE - PAGE)]],
    ["overlaps 0x1000-0x2000 of header 1", [page(PAGE), area(0, 2 * PAGE), insert(0, 0)]],
    ["overlaps", [region(0, 2 * LARGE), region(LARGE, PAGE)]],
    ["only partly in the region of header 1", [region(0, PAGE), page(0, undefined, { flags: ["large"] })]],
    ["area 0 is declared twice", [area(0), area(0)]],
    ["area 1 has not been declared", [area(0), insert(1, 0)]],
    ["inserted already", [area(0), insert(0, 0), { type: "madt", area: 0, offset: 0 }]],
    ["outside parameter area 0", [area(0), { type: "madt", area: 0, offset: PAGE }]],
    ["its minimum address, 0x1000,", [region(0, PAGE, { minimum: PAGE })]],
    ["its alignment is zero", [region(0, PAGE, { alignment: 0 })]],
    ["used size is larger", [tableRegion(0, 1, 2)]],
    ["has no context", [tableRegion(0, 1, 1)]],
    ["a page table region already", [tableRegion(0, 1, 1), tableRegion(PAGE, 1, 1)]],
    ["in the page table region", [tableRegion(0, 1, 1), context(), area(0), insert(0, 0)]],
    ["has a context already", [context(), context()]],
    ["take a VP context", [platform("tdx", second), context(undefined, second)]],
    ["above its platform's highest", [platform("vsm", second), context(vsmContext({ rip: 0n }, 2), second)]],
    ["there is room for 4096", [page(0, new Uint8Array(PAGE + 1))]],
    ["its size cannot be 4294967296", [required(0, 2 ** 32)]],
    ['"huge" is not one of', [page(0, undefined, { flags: ["huge"] })]],
    ["it has no gpa", [page(0, undefined, { gpa: undefined })]],
  ])("%s", (message, headers) => {
    const error = failure(() => writeIgvm(file(platform(), headers)));
    expect(error).toMatchObject({ message: expect.stringContaining(message), header: headers.length });
  });

  test("two platforms may each have a page at one address", () => {
    const both = file(platform(), platform("vsm", second), page(0), page(0, undefined, second));
    expect(readIgvm(writeIgvm(both)).headers).toEqual(both.headers);
  });
});

describe("dumps", () => {
  test("a file that cannot run is shown whole, with its pages joined", () => {
    const text = formatIgvm(writeIgvm(make.confidentialFile()));
    expect(text).toContain("Cannot run here: it needs AMD SEV-SNP or Intel TDX.");
    expect(text).toMatch(/ 2 {2}guestPolicy +policy=0xb011f compatibilityMask=0x1 abi=1.31 flags=smt,debug\n/);
    expect(text).toMatch(/3-5 {2}pageData +0x200000-0x203000 \(12 KiB\) .*pages=3 zeroPages=1\n/);
    expect(text).toMatch(/6 {2}vpContext +gpa=0xfffffffff000 .*format=vmsa.*rip=0xfff0/s);
  });

  test("JSON has every header, and names an ARM64 context's registers", () => {
    const registers = Buffer.concat([words(1), Buffer.of(2), words(0x2_0022), Buffer.alloc(11), words(0x8000, 0, 0, 0)]);
    const arm = {
      ...file(platform("vsm", { highestVtl: 2 }), page(0x1_0000), context(registers)),
      architecture: "arm64",
      pageSize: 0x1_0000,
    };
    expect(dumpIgvm(writeIgvm(arm))).toMatchObject({
      architecture: "arm64",
      needs: "ARM64",
      headers: [
        { index: 0, type: "supportedPlatform", platformType: "vsm" },
        { index: 1, type: "pageData", gpa: "0x10000", size: "0x10000" },
        { index: 2, type: "vpContext", vtl: 2, registers: { pc: "0x8000" } },
      ],
    });
  });
});
