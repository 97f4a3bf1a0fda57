// The structures of the IGVM format, as the igvm_defs crate specifies them.

import { array, ascii, bytes, type Field, reserved, struct, u8, u16, u32, u64, u64Number } from "../../base/wire.ts";
import type { IgvmHeader } from "./model.ts";

/** An enumeration that counts from 0. A value without a name stays a number. */
function named<const Name extends string>(type: Field<number>, names: readonly Name[]): Field<Name | number> {
  return {
    size: type.size,
    get(source, at) {
      const value = type.get(source, at, true);
      return names[value] ?? value;
    },
    set(target, at, value) {
      const index = typeof value === "number" ? value : names.indexOf(value);
      if (index < 0) throw new RangeError(`"${value}" is not one of ${names.join(", ")}`);
      type.set(target, at, index, true);
    },
  };
}

/** The names of the bits that are set, from bit 0 on. */
function flags<const Name extends string>(type: Field<number>, names: readonly Name[]): Field<Name[]> {
  return {
    size: type.size,
    get: (source, at) => names.filter((_, bit) => type.get(source, at, true) & (1 << bit)),
    set(target, at, value) {
      const stranger = value.find((name) => !names.includes(name));
      if (stranger !== undefined) throw new RangeError(`"${stranger}" is not one of ${names.join(", ")}`);
      const bits = value.reduce((all, name) => all | (1 << names.indexOf(name)), 0);
      type.set(target, at, bits, true);
    },
  };
}

export const MAGIC = "IGVM";
export const LARGE_PAGE_SIZE = 0x20_0000;

export const FixedHeader = struct("fixed header", {
  magic: ascii(4),
  version: u32,
  headersOffset: u32,
  headersSize: u32,
  fileSize: u32,
  checksum: u32,
});
/** Follows the fixed header from version 2 on. */
export const FixedHeaderV2 = struct("fixed header", { architecture: named(u32, ["x64", "arm64"]), pageSize: u32 });

export const VariableHeader = struct("variable header", { code: u32, length: u32 });
export const HEADER_ALIGNMENT = 8;
export const OPTIONAL = 0x8000_0000;

/** The sections of variable headers, in the order in which they must appear. */
export const SECTIONS = [
  { name: "platform", first: 0x001, last: 0x100 },
  { name: "initialization", first: 0x101, last: 0x200 },
  { name: "directive", first: 0x301, last: 0x400 },
] as const;

export type KnownType = Exclude<IgvmHeader["type"], "unknown">;

/** One type of variable header. Its fields are those of the model, with `fileOffset` and perhaps `dataSize` in place of `data`. */
export interface HeaderFormat {
  readonly code: number;
  readonly size: number;
  read(body: Uint8Array): Record<string, unknown>;
  encode(fields: object): Uint8Array;
}

function format(code: number, fields: Record<string, Field<unknown, never>>): HeaderFormat {
  const { size, read, encode } = struct("variable header", fields);
  return { code, size, read, encode };
}

const MASK = { compatibilityMask: u32 };
const PARAMETER = { area: u32, offset: u32 };
const CORIM = { ...MASK, fileOffset: u32, dataSize: u32, padding: reserved(4) };
const [SnpSignature, SnpPublicKey] = [bytes(144), bytes(152)];

export const HEADER_FORMATS: Readonly<Record<KnownType, HeaderFormat>> = {
  supportedPlatform: format(0x001, {
    ...MASK,
    highestVtl: u8,
    platformType: named(u8, ["native", "vsm", "sevSnp", "tdx", "sev", "sevEs", "cca"]),
    platformVersion: u16,
    sharedGpaBoundary: u64,
  }),
  guestPolicy: format(0x101, { policy: u64, ...MASK, padding: reserved(4) }),
  relocatableRegion: format(0x102, {
    ...MASK,
    vpIndex: u16,
    vtl: u8,
    flags: flags(u8, ["vtl2", "applyRip", "applyGdtr"]),
    alignment: u64,
    gpa: u64,
    size: u64,
    minimumGpa: u64,
    maximumGpa: u64,
  }),
  pageTableRegion: format(0x103, {
    ...MASK,
    vpIndex: u16,
    vtl: u8,
    padding: reserved(1),
    gpa: u64,
    size: u64,
    usedSize: u64,
  }),
  corimDocument: format(0x104, CORIM),
  corimSignature: format(0x105, CORIM),
  ccaPolicy: format(0x106, {
    ...MASK,
    padding: reserved(4),
    requiredZeros: u64,
    requiredOnes: u64,
    hashAlgorithm: named(u8, ["sha256", "sha512", "sha384"]),
    liveFirmwareActivation: named(u8, ["disallow", "allow"]),
    endPadding: reserved(6),
  }),
  parameterArea: format(0x301, { size: u64, area: u32, fileOffset: u32 }),
  pageData: format(0x302, {
    gpa: u64,
    ...MASK,
    fileOffset: u32,
    flags: flags(u32, ["large", "unmeasured", "shared"]),
    dataType: named(u16, ["normal", "secrets", "cpuid", "cpuidExtended"]),
    padding: reserved(2),
  }),
  parameterInsert: format(0x303, { gpa: u64, ...MASK, area: u32 }),
  vpContext: format(0x304, { gpa: u64, ...MASK, fileOffset: u32, vpIndex: u16, padding: reserved(2) }),
  requiredMemory: format(0x305, {
    gpa: u64,
    ...MASK,
    size: u32,
    flags: flags(u32, ["vtl2Protectable"]),
    padding: reserved(4),
  }),
  vpCount: format(0x307, PARAMETER),
  srat: format(0x308, PARAMETER),
  madt: format(0x309, PARAMETER),
  mmioRanges: format(0x30a, PARAMETER),
  snpIdBlock: format(0x30b, {
    ...MASK,
    authorKeyEnabled: u8,
    padding: reserved(3),
    launchDigest: bytes(48),
    familyId: bytes(16),
    imageId: bytes(16),
    version: u32,
    guestSvn: u32,
    idKeyAlgorithm: u32,
    authorKeyAlgorithm: u32,
    idKeySignature: SnpSignature,
    idPublicKey: SnpPublicKey,
    authorKeySignature: SnpSignature,
    authorPublicKey: SnpPublicKey,
  }),
  memoryMap: format(0x30c, PARAMETER),
  errorRange: format(0x30d, { gpa: u64, ...MASK, size: u32 }),
  commandLine: format(0x30e, PARAMETER),
  slit: format(0x30f, PARAMETER),
  pptt: format(0x310, PARAMETER),
  vbsMeasurement: format(0x311, {
    ...MASK,
    version: u32,
    productId: u32,
    moduleId: u32,
    securityVersion: u32,
    policyFlags: u32,
    digestAlgorithm: named(u32, ["invalid", "sha256"]),
    signingAlgorithm: named(u32, ["invalid", "ecdsaP384"]),
    digest: bytes(64),
    signature: bytes(256),
    publicKey: bytes(512),
  }),
  deviceTree: format(0x312, PARAMETER),
  environmentInfo: format(0x313, PARAMETER),
};

export const TYPES_BY_CODE: ReadonlyMap<number, KnownType> = new Map(
  Object.entries(HEADER_FORMATS).map(([type, { code }]) => [code, type as KnownType]),
);

const PAGES = { firstPage: u64Number, pages: u64Number };
/** A memory map ends with an entry that has no pages. */
export const MemoryMapEntry = struct("memory map entry", { ...PAGES, type: u16, flags: u16, padding: reserved(4) });
export const MmioRanges = struct("MMIO ranges", { ranges: array(struct("MMIO range", PAGES), 2) });
