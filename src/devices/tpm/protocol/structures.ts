// The structures that several commands share: the specification's part 2, sections 10 to 13.

import { digestSize } from "../crypto/hash.ts";
import { blob, checked, type Codec, EMPTY, flags, list, oneOf, raw, record, u8, u16, u32, union, type ValueOf } from "./codec.ts";
import { Alg, CIPHER_MODES, Curve, Handle, HandleType, HASH_ALGS, Limit, NvFlag, ObjectFlag, typeOf } from "./constants.ts";
import type { RcName } from "./errors.ts";

export const Digest = blob(Limit.digest);
export const Name = blob(Limit.name);
export const Data = blob(Limit.name);
export const Buffer = blob(Limit.buffer);
export const Private = blob(Limit.privateBlob);
export const RsaNumber = blob(Limit.rsaKey);
export const EncryptedSecret = blob(Limit.rsaKey);
export const EccNumber = blob(Limit.eccParameter);
export const Point = record({ x: EccNumber, y: EccNumber });
export type Point = ValueOf<typeof Point>;

export const HashAlg = oneOf(HASH_ALGS, "HASH");
export const HashAlgOrNull = oneOf([...HASH_ALGS, Alg.NULL], "HASH");
export const CurveId = oneOf(Object.values(Curve), "CURVE");
export const CipherMode = oneOf([...CIPHER_MODES, Alg.NULL], "MODE");
export const Hierarchy = oneOf([Handle.OWNER, Handle.ENDORSEMENT, Handle.PLATFORM, Handle.NULL], "VALUE", u32);

/** TPMT_HA. */
export const TaggedDigest = union({ hash: HashAlg }, { digest: EMPTY }, ({ hash }) => ({ digest: raw(digestSize(hash)) }));
export type TaggedDigest = ValueOf<typeof TaggedDigest>;
export const TaggedDigests = list(TaggedDigest, HASH_ALGS.length);

const PCR_BITMAP_SIZE = Limit.pcrs / 8;
const PcrBitmap: Codec<number[]> = {
  read(reader) {
    const bits = reader.take(oneOf([PCR_BITMAP_SIZE], "VALUE", u8).read(reader));
    return Array.from({ length: Limit.pcrs }, (_, pcr) => pcr).filter((pcr) => bits[pcr >> 3]! & (1 << (pcr & 7)));
  },
  write(pcrs) {
    const bits = new Uint8Array(PCR_BITMAP_SIZE);
    for (const pcr of pcrs) bits[pcr >> 3]! |= 1 << (pcr & 7);
    return Uint8Array.of(bits.length, ...bits);
  },
};
export const PcrSelection = list(record({ hash: HashAlg, pcrs: PcrBitmap }), HASH_ALGS.length);
export type PcrSelection = ValueOf<typeof PcrSelection>;
export const TaggedPcrs = record({ tag: u32, pcrs: PcrBitmap });

export interface Ticket {
  tag: number;
  hierarchy: number;
  digest: Uint8Array;
}

export function ticket(...tags: number[]): Codec<Ticket> {
  return record({ tag: oneOf(tags, "TAG"), hierarchy: Hierarchy, digest: Digest });
}

/** For XOR, `bits` holds a hash algorithm. */
export interface Symmetric {
  alg: number;
  bits: number;
  mode: number;
}
const NO_SYMMETRIC: Symmetric = { alg: Alg.NULL, bits: 0, mode: Alg.NULL };

function symmetric(...algs: number[]): Codec<Symmetric> {
  return union({ alg: oneOf(algs, "SYMMETRIC") }, NO_SYMMETRIC, ({ alg }) => {
    if (alg === Alg.AES) return { bits: oneOf([128, 192, 256], "VALUE"), mode: CipherMode };
    return alg === Alg.XOR ? { bits: HashAlg } : {};
  });
}
export const ObjectSymmetric = symmetric(Alg.AES, Alg.NULL);
export const SessionSymmetric = symmetric(Alg.AES, Alg.XOR, Alg.NULL);

/** Only XOR has a `kdf`. */
export interface Scheme {
  alg: number;
  hash: number;
  kdf: number;
}
export const NO_SCHEME: Scheme = { alg: Alg.NULL, hash: Alg.NULL, kdf: Alg.NULL };
const KDFS = [Alg.MGF1, Alg.KDF1_SP800_56A, Alg.KDF1_SP800_108];

function scheme(rc: RcName, ...algs: number[]): Codec<Scheme> {
  return union({ alg: oneOf([...algs, Alg.NULL], rc) }, NO_SCHEME, ({ alg }) => {
    if (alg === Alg.XOR) return { hash: HashAlg, kdf: oneOf([...KDFS, Alg.NULL], "KDF") };
    return alg === Alg.NULL || alg === Alg.RSAES ? {} : { hash: HashAlg };
  });
}

/** The signing schemes, each with the type of key that it is for. */
export const SIGNING_KEY_TYPES: Readonly<Record<number, number>> = {
  [Alg.RSASSA]: Alg.RSA,
  [Alg.RSAPSS]: Alg.RSA,
  [Alg.ECDSA]: Alg.ECC,
  [Alg.HMAC]: Alg.KEYEDHASH,
};
const SIGNING_ALGS = Object.keys(SIGNING_KEY_TYPES).map(Number);
export const SigningScheme = scheme("SCHEME", ...SIGNING_ALGS);
export const RsaDecryptScheme = scheme("VALUE", Alg.RSAES, Alg.OAEP);
export const KdfScheme = scheme("KDF", ...KDFS);
export const EccScheme = scheme("SCHEME", Alg.ECDSA, Alg.ECDH);

const SignatureBody = (alg: number, hash: number): { value?: Codec<Uint8Array>; s?: Codec<Uint8Array> } => {
  if (alg === Alg.ECDSA) return { value: EccNumber, s: EccNumber };
  return alg === Alg.NULL ? {} : { value: alg === Alg.HMAC ? raw(digestSize(hash)) : RsaNumber };
};
/** For ECDSA, `value` is r. */
export const Signature = union({ scheme: SigningScheme }, { value: EMPTY, s: EMPTY }, ({ scheme }) =>
  SignatureBody(scheme.alg, scheme.hash),
);
export type Signature = ValueOf<typeof Signature>;

const ObjectType = oneOf([Alg.RSA, Alg.KEYEDHASH, Alg.ECC, Alg.SYMCIPHER], "TYPE");
const NO_PARAMETERS = { symmetric: NO_SYMMETRIC, scheme: NO_SCHEME, bits: 0, exponent: 0, curve: 0, kdf: NO_SCHEME };
const PARAMETERS = {
  [Alg.KEYEDHASH]: { scheme: scheme("VALUE", Alg.HMAC, Alg.XOR) },
  [Alg.SYMCIPHER]: { symmetric: symmetric(Alg.AES) },
  [Alg.RSA]: {
    symmetric: ObjectSymmetric,
    scheme: scheme("VALUE", Alg.RSASSA, Alg.RSAPSS, Alg.RSAES, Alg.OAEP),
    bits: oneOf([1024, 2048, 3072, 4096], "VALUE"),
    exponent: u32,
  },
  [Alg.ECC]: { symmetric: ObjectSymmetric, scheme: EccScheme, curve: CurveId, kdf: KdfScheme },
};
const parametersOf = (type: number): (typeof PARAMETERS)[keyof typeof PARAMETERS] => PARAMETERS[type as keyof typeof PARAMETERS];
export const PublicParameters = union({ type: ObjectType }, NO_PARAMETERS, ({ type }) => parametersOf(type));

/** TPMT_PUBLIC. `unique` is an RSA key's modulus, an ECC key's x, or a digest of any other object's secret. */
export const Public = union(
  { type: ObjectType, nameAlg: HashAlgOrNull, attributes: flags(ObjectFlag), authPolicy: Digest },
  { ...NO_PARAMETERS, unique: EMPTY, y: EMPTY },
  ({ type }) => ({
    ...parametersOf(type),
    ...(type === Alg.ECC ? { unique: EccNumber, y: EccNumber } : { unique: type === Alg.RSA ? RsaNumber : Digest }),
  }),
);
export type Public = ValueOf<typeof Public>;

/** TPMT_SENSITIVE. `secret` is one of an RSA key's primes, an ECC key's scalar, a symmetric key or sealed data. */
export const Sensitive = union({ type: ObjectType, auth: Digest, seed: Digest }, { secret: EMPTY }, ({ type }) => ({
  secret: blob(type === Alg.RSA ? Limit.rsaKey / 2 : Limit.sealedData),
}));
export type Sensitive = ValueOf<typeof Sensitive>;

export const NvPublic = record({
  index: checked(u32, (handle) => typeOf(handle) === HandleType.NV_INDEX, "VALUE"),
  nameAlg: HashAlg,
  attributes: flags(NvFlag),
  authPolicy: Digest,
  size: checked(u16, (size) => size <= Limit.nvIndexSize, "SIZE"),
});
export type NvPublic = ValueOf<typeof NvPublic>;
