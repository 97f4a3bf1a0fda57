// An IGVM file as plain data. A field is a bigint where the format has 64 bits, and an enumeration's
// value is a number where it has no name here.

export type PlatformType = "native" | "vsm" | "sevSnp" | "tdx" | "sev" | "sevEs" | "cca";

export type ParameterType =
  | "vpCount"
  | "memoryMap"
  | "mmioRanges"
  | "commandLine"
  | "madt"
  | "srat"
  | "slit"
  | "pptt"
  | "deviceTree"
  | "environmentInfo";

interface Header<Type extends string> {
  type: Type;
  /** A loader that does not know the type may skip the header. */
  optional?: boolean;
}

interface MaskedHeader<Type extends string> extends Header<Type> {
  /** The platforms that the header applies to. */
  compatibilityMask: number;
}

export interface SupportedPlatform extends MaskedHeader<"supportedPlatform"> {
  highestVtl: number;
  platformType: PlatformType | number;
  platformVersion: number;
  sharedGpaBoundary: bigint;
}

export interface GuestPolicy extends MaskedHeader<"guestPolicy"> {
  policy: bigint;
}

export interface RelocatableRegion extends MaskedHeader<"relocatableRegion"> {
  vpIndex: number;
  vtl: number;
  flags: ("vtl2" | "applyRip" | "applyGdtr")[];
  alignment: bigint;
  gpa: bigint;
  size: bigint;
  minimumGpa: bigint;
  maximumGpa: bigint;
}

export interface PageTableRegion extends MaskedHeader<"pageTableRegion"> {
  vpIndex: number;
  vtl: number;
  gpa: bigint;
  size: bigint;
  usedSize: bigint;
}

/** The measurements that a platform's guest is expected to have, for a verifier. A loader does not use them. */
export interface Corim extends MaskedHeader<"corimDocument" | "corimSignature"> {
  /** A CoRIM document in CBOR, or a COSE_Sign1 signature of the same platform's document. */
  data: Uint8Array;
}

export interface CcaPolicy extends MaskedHeader<"ccaPolicy"> {
  /** The realm's attributes that must be clear, and those that must be set. Bit 0 allows debugging, and bit 1 shares the encryption context. */
  requiredZeros: bigint;
  requiredOnes: bigint;
  hashAlgorithm: "sha256" | "sha512" | "sha384" | number;
  liveFirmwareActivation: "disallow" | "allow" | number;
}

export interface ParameterArea extends Header<"parameterArea"> {
  size: bigint;
  area: number;
  /** What the area holds before parameters are written. The rest is zero. */
  data?: Uint8Array;
}

export interface Parameter extends Header<ParameterType> {
  area: number;
  offset: number;
}

export interface ParameterInsert extends MaskedHeader<"parameterInsert"> {
  gpa: bigint;
  area: number;
}

export interface PageData extends MaskedHeader<"pageData"> {
  gpa: bigint;
  /** A large page has 2 MiB. */
  flags: ("large" | "unmeasured" | "shared")[];
  dataType: "normal" | "secrets" | "cpuid" | "cpuidExtended" | number;
  /** The rest of the page is zero. */
  data?: Uint8Array;
}

export interface VpContext extends MaskedHeader<"vpContext"> {
  gpa: bigint;
  vpIndex: number;
  /** The context is in the format of the platform that the mask selects. */
  data: Uint8Array;
}

export interface RequiredMemory extends MaskedHeader<"requiredMemory"> {
  gpa: bigint;
  size: number;
  flags: "vtl2Protectable"[];
}

export interface ErrorRange extends MaskedHeader<"errorRange"> {
  gpa: bigint;
  size: number;
}

export interface SnpIdBlock extends MaskedHeader<"snpIdBlock"> {
  authorKeyEnabled: number;
  launchDigest: Uint8Array;
  familyId: Uint8Array;
  imageId: Uint8Array;
  version: number;
  guestSvn: number;
  idKeyAlgorithm: number;
  authorKeyAlgorithm: number;
  idKeySignature: Uint8Array;
  idPublicKey: Uint8Array;
  authorKeySignature: Uint8Array;
  authorPublicKey: Uint8Array;
}

export interface VbsMeasurement extends MaskedHeader<"vbsMeasurement"> {
  version: number;
  productId: number;
  moduleId: number;
  securityVersion: number;
  policyFlags: number;
  digestAlgorithm: "invalid" | "sha256" | number;
  signingAlgorithm: "invalid" | "ecdsaP384" | number;
  digest: Uint8Array;
  signature: Uint8Array;
  publicKey: Uint8Array;
}

export interface UnknownHeader extends Header<"unknown"> {
  optional: true;
  /** The type, without its optional bit. */
  code: number;
  body: Uint8Array;
}

export type IgvmHeader =
  | SupportedPlatform
  | GuestPolicy
  | RelocatableRegion
  | PageTableRegion
  | Corim
  | CcaPolicy
  | ParameterArea
  | Parameter
  | ParameterInsert
  | PageData
  | VpContext
  | RequiredMemory
  | ErrorRange
  | SnpIdBlock
  | VbsMeasurement
  | UnknownHeader;

export interface IgvmFile {
  version: 1 | 2;
  /** Always "x64" in version 1. */
  architecture: "x64" | "arm64";
  /** Always 4096 in version 1. */
  pageSize: number;
  headers: IgvmHeader[];
  /**
   * `readIgvm` keeps the bytes before and after the variable headers here, so that `writeIgvm` can reproduce the file byte for byte. Leave
   * this out to have the data packed anew.
   */
  original?: { gap: Uint8Array; data: Uint8Array };
}
