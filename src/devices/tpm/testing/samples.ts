// A command of every kind, for a TPM that has one of everything.

import { COMMANDS } from "../commands/all.ts";
import { EMPTY } from "../protocol/codec.ts";
import { Alg, CommandCode, Curve, Handle, NvFlag, NvType, ObjectFlag, SessionType, Tag } from "../protocol/constants.ts";
import { NO_SCHEME } from "../protocol/structures.ts";
import { creating, ECC_KEY, ECC_PARENT, encodeCommand, NO_SYMMETRIC, OWN_KEY, SEALED, type TestTpm } from "./driver.ts";

const [DIGEST, BLOCK] = [new Uint8Array(32).fill(7), new Uint8Array(16).fill(9)];
const scheme = (alg: number) => ({ ...NO_SCHEME, alg, hash: Alg.SHA256 });
const AES = ECC_PARENT.symmetric;
const PCRS = [{ hash: Alg.SHA256, pcrs: [0, 7] }];
const FIRST_INDEX = 0x100_0000;
const nullTicket = (tag: number) => ({ tag, hierarchy: Handle.NULL, digest: EMPTY });

function indexOf(type: number, size: number, index = FIRST_INDEX + type) {
  const attributes = NvFlag.OWNERREAD | NvFlag.OWNERWRITE | NvFlag.WRITE_STCLEAR | NvFlag.READ_STCLEAR | type;
  return { index, nameAlg: Alg.SHA256, attributes, authPolicy: EMPTY, size };
}

/** Values that suit most of the commands that have a handle or a parameter of that name. */
// oxfmt-ignore
const USUAL = {
  authHandle: Handle.OWNER, auth: EMPTY, primaryHandle: Handle.OWNER, lockHandle: Handle.LOCKOUT, privacyAdminHandle: Handle.ENDORSEMENT,
  nvIndex: FIRST_INDEX, pcrHandle: 16, hierarchy: Handle.OWNER, hashAlg: Alg.SHA256, authHash: Alg.SHA256, data: BLOCK, buffer: BLOCK,
  inData: BLOCK, eventData: BLOCK, ivIn: BLOCK, message: BLOCK, credential: BLOCK, qualifyingData: BLOCK, newAuth: EMPTY, label: EMPTY,
  digest: DIGEST, authPolicy: DIGEST, nonceCaller: DIGEST, approvedPolicy: new Uint8Array(32), branches: [new Uint8Array(32), DIGEST],
  digests: [{ hash: Alg.SHA256, digest: DIGEST }], pcrSelectionIn: PCRS, PCRselect: PCRS, pcrs: PCRS, expected: EMPTY, offset: 0, size: 8,
  operandB: BLOCK, operation: 1, bits: 5n, newTime: 99_999n, startupType: 0, shutdownType: 0, fullTest: true, toTest: [Alg.AES],
  bytesRequested: 16, enable: Handle.OWNER, state: true, disable: true, maxTries: 3, recoveryTime: 1, lockoutRecovery: 1,
  inScheme: scheme(Alg.ECDSA), validation: nullTicket(Tag.HASHCHECK), decrypt: false, mode: Alg.CFB, curve: Curve.NIST_P384,
  persistentHandle: 0x8100_0002, encryptedSalt: EMPTY, sessionType: SessionType.HMAC, symmetric: AES, tpmKey: Handle.NULL,
  bind: Handle.OWNER, code: CommandCode.Unseal, locality: 1, writtenSet: true, includeObject: true, nonceTPM: EMPTY, cpHashA: EMPTY,
  policyRef: EMPTY, expiration: -100, capability: 1, property: FIRST_INDEX, propertyCount: 9, parameters: ECC_PARENT,
  encryptionKeyIn: BLOCK, encryptionKey: BLOCK, symmetricAlg: AES, publicInfo: indexOf(NvType.ORDINARY, 40, FIRST_INDEX + 1),
  ...creating(SEALED, BLOCK),
};

/** Starts the TPM and fills it. Nearly all of the commands then succeed, each by itself. */
export async function sampleCommands(rig: TestTpm): Promise<Uint8Array[]> {
  await rig.tpm.start();
  const send = (name: string, values = {}) => rig.send(name, { ...USUAL, ...values });
  const make = async (template, data = EMPTY) => (await send("CreatePrimary", creating(template, data))).handle;
  const session = async (sessionType: number) => (await send("StartAuthSession", { sessionType, bind: Handle.NULL })).handle;
  const parent = await send("CreatePrimary", creating(ECC_PARENT));
  const [ecc, rsa] = [await make(ECC_KEY), await make({ ...ECC_KEY, type: Alg.RSA, bits: 1024, exponent: 0 })];
  const aes = await make({ ...ECC_KEY, type: Alg.SYMCIPHER, symmetric: AES });
  const hmac = await make({ ...SEALED, attributes: OWN_KEY | ObjectFlag.sign, scheme: scheme(Alg.HMAC) });
  const [hmacSession, policySession, duplicating] = [
    await session(0),
    await session(SessionType.POLICY),
    await session(SessionType.POLICY),
  ];
  await send("PolicyCommandCode", { policySession: duplicating, code: CommandCode.Duplicate });
  const { policyDigest: authPolicy } = await send("PolicyGetDigest", { policySession: duplicating });
  const movable = { ...ECC_KEY, authPolicy, attributes: ECC_KEY.attributes & ~(ObjectFlag.fixedTPM | ObjectFlag.fixedParent) };
  const child = await send("CreateLoaded", { parentHandle: parent.handle, ...creating(movable) });
  for (const [type, size] of [
    [NvType.ORDINARY, 40],
    [NvType.COUNTER, 8],
    [NvType.BITS, 8],
    [NvType.EXTEND, 32],
  ])
    await send("NV_DefineSpace", { publicInfo: indexOf(type, size) });
  await send("NV_Write");
  await send("EvictControl", { auth: Handle.OWNER, objectHandle: parent.handle, persistentHandle: 0x8100_0001 });

  const objects = { parentHandle: parent.handle, newParentHandle: parent.handle, protector: parent.handle, objectHandle: child.handle };
  const keys = { keyHandle: ecc, signHandle: ecc, authObject: ecc, activateHandle: child.handle, saveHandle: rsa, flushHandle: hmac };
  const names = { objectName: child.name, newParentName: parent.name, keySign: child.name, authName: child.name };
  const shared = { ...objects, ...keys, ...names, policySession, sessionHandle: hmacSession, inPrivate: child.outPrivate };
  const results = async (name: string, values = {}) => send(name, { ...shared, ...values });
  const moved = await results("Duplicate", { session: duplicating });
  await send("PolicyCommandCode", { policySession: duplicating, code: CommandCode.Duplicate });
  const [{ signature }, { pubPoint }] = [await results("Sign"), await results("ECDH_KeyGen")];
  const byRsa = { keyHandle: rsa, inScheme: scheme(Alg.OAEP) };
  const common = { ...USUAL, ...shared, signature, inPoint: pubPoint, ...(await results("ContextSave")) };
  const sequenceHandle = (await send("HashSequenceStart")).handle;
  const special = {
    ClockSet: [{ auth: Handle.OWNER }],
    EvictControl: [{ auth: Handle.OWNER }],
    Clear: [{ authHandle: Handle.LOCKOUT }],
    ClearControl: [{ auth: Handle.LOCKOUT }],
    Create: [{}, creating(ECC_KEY), creating({ ...ECC_KEY, type: Alg.SYMCIPHER, symmetric: AES })],
    Load: [{ inPublic: child.outPublic }],
    LoadExternal: [
      { inPrivate: undefined, inPublic: child.outPublic },
      { inPrivate: undefined, inPublic: (await results("ReadPublic", { objectHandle: rsa })).outPublic },
      {
        inPrivate: { type: Alg.KEYEDHASH, auth: EMPTY, seed: EMPTY, secret: BLOCK },
        inPublic: { ...SEALED, nameAlg: Alg.NULL, attributes: 0x40 },
        hierarchy: Handle.NULL,
      },
    ],
    Unseal: [{ itemHandle: await make(SEALED, BLOCK), session: hmacSession }],
    Duplicate: [
      { session: duplicating },
      { session: duplicating, newParentHandle: Handle.NULL, symmetricAlg: NO_SYMMETRIC, encryptionKeyIn: EMPTY },
    ],
    Import: [{ inPublic: child.outPublic, duplicate: moved.duplicate, inSymSeed: moved.outSymSeed }],
    ActivateCredential: [{ keyHandle: parent.handle, ...(await results("MakeCredential")) }],
    CertifyCreation: [{ objectHandle: parent.handle, creationHash: parent.creationHash, creationTicket: parent.creationTicket }],
    Sign: [{}, { keyHandle: rsa, inScheme: scheme(Alg.RSAPSS) }, { keyHandle: hmac, inScheme: NO_SCHEME }],
    VerifySignature: [{}, { keyHandle: rsa, ...(await results("Sign", { keyHandle: rsa, inScheme: scheme(Alg.RSAPSS) })) }],
    RSA_Encrypt: [byRsa],
    RSA_Decrypt: [{ ...byRsa, cipherText: (await results("RSA_Encrypt", byRsa)).outData }],
    EncryptDecrypt: [{ keyHandle: aes }],
    EncryptDecrypt2: [{ keyHandle: aes }],
    HMAC: [{ keyHandle: hmac }],
    HMAC_Start: [{ keyHandle: hmac }],
    SequenceUpdate: [{ sequenceHandle }],
    SequenceComplete: [{ sequenceHandle }],
    EventSequenceComplete: [{ sequenceHandle: (await send("HashSequenceStart", { hashAlg: Alg.NULL })).handle }],
    NV_Increment: [{ nvIndex: FIRST_INDEX + NvType.COUNTER }],
    NV_SetBits: [{ nvIndex: FIRST_INDEX + NvType.BITS }],
    NV_Extend: [{ nvIndex: FIRST_INDEX + NvType.EXTEND }],
    PolicySigned: [{ auth: signature }],
    PolicyTicket: [{ expiration: new Uint8Array(8), given: nullTicket(Tag.AUTH_SECRET) }],
    PolicyAuthorize: [{ given: nullTicket(Tag.VERIFIED) }],
    GetCapability: [{}, { capability: 6, property: 0x200 }],
  };
  return [...COMMANDS.values()].flatMap(({ name }) =>
    (special[name] ?? [{}]).map((values) => encodeCommand(name, { ...common, ...values })),
  );
}
