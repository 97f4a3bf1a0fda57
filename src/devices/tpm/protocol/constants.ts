// The numbers of the TPM 2.0 Library specification, part 2. Names follow it, without their prefixes.

// oxfmt-ignore
export const Alg = {
  RSA: 0x01, SHA1: 0x04, HMAC: 0x05, AES: 0x06, MGF1: 0x07, KEYEDHASH: 0x08, XOR: 0x0a, SHA256: 0x0b, SHA384: 0x0c, SHA512: 0x0d,
  NULL: 0x10, RSASSA: 0x14, RSAES: 0x15, RSAPSS: 0x16, OAEP: 0x17, ECDSA: 0x18, ECDH: 0x19, KDF1_SP800_56A: 0x20, KDF1_SP800_108: 0x22,
  ECC: 0x23, SYMCIPHER: 0x25, CTR: 0x40, CBC: 0x42, CFB: 0x43, ECB: 0x44,
} as const;

export const HASH_ALGS: readonly number[] = [Alg.SHA1, Alg.SHA256, Alg.SHA384, Alg.SHA512];
export const CIPHER_MODES: readonly number[] = [Alg.CTR, Alg.CBC, Alg.CFB, Alg.ECB];
export const Curve = { NIST_P256: 3, NIST_P384: 4, NIST_P521: 5 } as const;

// oxfmt-ignore
export const Tag = {
  NO_SESSIONS: 0x8001, SESSIONS: 0x8002, ATTEST_NV: 0x8014, ATTEST_SESSION_AUDIT: 0x8016, ATTEST_CERTIFY: 0x8017, ATTEST_QUOTE: 0x8018,
  ATTEST_TIME: 0x8019, ATTEST_CREATION: 0x801a, ATTEST_NV_DIGEST: 0x801c, CREATION: 0x8021, VERIFIED: 0x8022, AUTH_SECRET: 0x8023,
  HASHCHECK: 0x8024, AUTH_SIGNED: 0x8025,
} as const;

/** Every attestation begins with this, and a restricted key signs no other data that does. */
export const GENERATED_VALUE = 0xff54_4347;

/** A handle's top byte. */
export const HandleType = { PCR: 0, NV_INDEX: 1, HMAC_SESSION: 2, POLICY_SESSION: 3, PERMANENT: 0x40, TRANSIENT: 0x80, PERSISTENT: 0x81 };

export const Handle = {
  OWNER: 0x4000_0001,
  NULL: 0x4000_0007,
  PASSWORD: 0x4000_0009,
  LOCKOUT: 0x4000_000a,
  ENDORSEMENT: 0x4000_000b,
  PLATFORM: 0x4000_000c,
  PLATFORM_NV: 0x4000_000d,
} as const;

export const FIRST_TRANSIENT = 0x8000_0000;
export const FIRST_PLATFORM_PERSISTENT = 0x8180_0000;

export function typeOf(handle: number): number {
  return handle >>> 24;
}

/** A session has one slot, whichever of the two types its handle is given with. */
export function slotOf(handle: number): number {
  return handle & 0xff_ffff;
}

export function isSession(handle: number): boolean {
  return typeOf(handle) === HandleType.HMAC_SESSION || typeOf(handle) === HandleType.POLICY_SESSION;
}

export const SessionType = { HMAC: 0, POLICY: 1, TRIAL: 3 } as const;

// oxfmt-ignore
export const ObjectFlag = {
  fixedTPM: 0x2, stClear: 0x4, fixedParent: 0x10, sensitiveDataOrigin: 0x20, userWithAuth: 0x40, adminWithPolicy: 0x80, noDA: 0x400,
  encryptedDuplication: 0x800, restricted: 0x1_0000, decrypt: 0x2_0000, sign: 0x4_0000, x509sign: 0x8_0000,
} as const;

export const SessionFlag = { continueSession: 1, auditExclusive: 2, auditReset: 4, decrypt: 0x20, encrypt: 0x40, audit: 0x80 } as const;

// oxfmt-ignore
export const NvFlag = {
  PPWRITE: 0x1, OWNERWRITE: 0x2, AUTHWRITE: 0x4, POLICYWRITE: 0x8, TYPE: 0xf0, POLICY_DELETE: 0x400, WRITELOCKED: 0x800, WRITEALL: 0x1000,
  WRITEDEFINE: 0x2000, WRITE_STCLEAR: 0x4000, GLOBALLOCK: 0x8000, PPREAD: 0x1_0000, OWNERREAD: 0x2_0000, AUTHREAD: 0x4_0000,
  POLICYREAD: 0x8_0000, NO_DA: 0x200_0000, ORDERLY: 0x400_0000, CLEAR_STCLEAR: 0x800_0000, READLOCKED: 0x1000_0000, WRITTEN: 0x2000_0000,
  PLATFORMCREATE: 0x4000_0000, READ_STCLEAR: 0x8000_0000,
} as const;

/** The values of an index's `TYPE` bits. */
export const NvType = { ORDINARY: 0, COUNTER: 0x10, BITS: 0x20, EXTEND: 0x40 } as const;

// oxfmt-ignore
export const CommandCode = {
  EvictControl: 0x120, HierarchyControl: 0x121, NV_UndefineSpace: 0x122, Clear: 0x126, ClearControl: 0x127, ClockSet: 0x128,
  HierarchyChangeAuth: 0x129, NV_DefineSpace: 0x12a, SetPrimaryPolicy: 0x12e, CreatePrimary: 0x131, NV_GlobalWriteLock: 0x132,
  NV_Increment: 0x134, NV_SetBits: 0x135, NV_Extend: 0x136, NV_Write: 0x137, NV_WriteLock: 0x138, DictionaryAttackLockReset: 0x139,
  DictionaryAttackParameters: 0x13a, NV_ChangeAuth: 0x13b, PCR_Event: 0x13c, PCR_Reset: 0x13d, SequenceComplete: 0x13e,
  IncrementalSelfTest: 0x142, SelfTest: 0x143, Startup: 0x144, Shutdown: 0x145, StirRandom: 0x146, ActivateCredential: 0x147,
  Certify: 0x148, PolicyNV: 0x149, CertifyCreation: 0x14a, Duplicate: 0x14b, GetTime: 0x14c, GetSessionAuditDigest: 0x14d, NV_Read: 0x14e,
  NV_ReadLock: 0x14f, ObjectChangeAuth: 0x150, PolicySecret: 0x151, Create: 0x153, ECDH_ZGen: 0x154, HMAC: 0x155, Import: 0x156,
  Load: 0x157, Quote: 0x158, RSA_Decrypt: 0x159, HMAC_Start: 0x15b, SequenceUpdate: 0x15c, Sign: 0x15d, Unseal: 0x15e, PolicySigned: 0x160,
  ContextLoad: 0x161, ContextSave: 0x162, ECDH_KeyGen: 0x163, EncryptDecrypt: 0x164, FlushContext: 0x165, LoadExternal: 0x167,
  MakeCredential: 0x168, NV_ReadPublic: 0x169, PolicyAuthorize: 0x16a, PolicyAuthValue: 0x16b, PolicyCommandCode: 0x16c,
  PolicyCounterTimer: 0x16d, PolicyCpHash: 0x16e, PolicyLocality: 0x16f, PolicyNameHash: 0x170, PolicyOR: 0x171, PolicyTicket: 0x172,
  ReadPublic: 0x173, RSA_Encrypt: 0x174, StartAuthSession: 0x176, VerifySignature: 0x177, ECC_Parameters: 0x178, GetCapability: 0x17a,
  GetRandom: 0x17b, GetTestResult: 0x17c, Hash: 0x17d, PCR_Read: 0x17e, PolicyPCR: 0x17f, PolicyRestart: 0x180, ReadClock: 0x181,
  PCR_Extend: 0x182, NV_Certify: 0x184, EventSequenceComplete: 0x185, HashSequenceStart: 0x186, PolicyDuplicationSelect: 0x188,
  PolicyGetDigest: 0x189, TestParms: 0x18a, PolicyPassword: 0x18c, PolicyNvWritten: 0x18f, PolicyTemplate: 0x190, CreateLoaded: 0x191,
  PolicyAuthorizeNV: 0x192, EncryptDecrypt2: 0x193,
} as const;
export type CommandName = keyof typeof CommandCode;

/** The sizes of this TPM. TPM2_GetCapability reports most of them. */
export const Limit = {
  /** A command or a response fills at most the interface's buffer. */
  message: 3968,
  digest: 64,
  /** A name, or data of the caller's that goes into an attestation: an algorithm and a digest. */
  name: 66,
  buffer: 1024,
  sealedData: 128,
  rsaKey: 512,
  eccParameter: 66,
  privateBlob: 1024,
  contextBlob: 3072,
  pcrs: 24,
  sessions: 64,
  transientObjects: 16,
  persistentObjects: 32,
  nvIndices: 128,
  nvIndexSize: 4096,
  nvTotalSize: 65_536,
} as const;

/** The letters "TABV". */
export const MANUFACTURER = 0x5441_4256;
export const FIRMWARE_VERSION = 0x0001_0000_0000_0000n;
