// Objects: their names, the rules for their attributes, and how their secrets are made. The specification's part 1, sections 25 to 27.

import { create } from "@bufbuild/protobuf";
import { equalBytes } from "@noble/curves/utils.js";
import * as ecc from "../crypto/ecc.ts";
import { digestSize, hash, hashFunction, hmac, kdfA, randomBytes } from "../crypto/hash.ts";
import { expandPrivateKey } from "../crypto/rsa.ts";
import { DEFAULT_EXPONENT, deriveRsaKey, randomRsaKey } from "../crypto/rsa-keys.ts";
import { decode, EMPTY, join, u16, u32 } from "../protocol/codec.ts";
import { Alg, ObjectFlag } from "../protocol/constants.ts";
import { refuse } from "../protocol/errors.ts";
import { ObjectSymmetric, type Point, Public, Sensitive, SIGNING_KEY_TYPES } from "../protocol/structures.ts";
import { type Hierarchy, type StoredObject, StoredObjectSchema } from "../state_pb.ts";

/** A loaded or persistent object that is not a sequence. */
export interface Key {
  readonly stored: StoredObject;
  readonly public: Public;
  /** An object may be loaded without this part. */
  readonly sensitive: Sensitive | undefined;
  readonly name: Uint8Array;
}

/** Both parts of an object. */
export interface KeyPair {
  readonly public: Public;
  readonly sensitive: Sensitive;
}

export function has({ attributes }: Public, flag: keyof typeof ObjectFlag): boolean {
  return (attributes & ObjectFlag[flag]) !== 0;
}

export function isAsymmetric({ type }: Public): boolean {
  return type === Alg.RSA || type === Alg.ECC;
}

/** Whether such a key protects other objects. */
export function isStorage(area: Public): boolean {
  return has(area, "restricted") && has(area, "decrypt") && area.type !== Alg.KEYEDHASH && area.nameAlg !== Alg.NULL;
}

export function pointOf({ unique, y }: Public): Point {
  return { x: unique, y };
}

export function digestName(alg: number, ...parts: Uint8Array[]): Uint8Array {
  return alg === Alg.NULL ? EMPTY : join(u16.write(alg), hash(alg, ...parts));
}

export function nameOf(area: Public): Uint8Array {
  return digestName(area.nameAlg, Public.write(area));
}

export function openKey(stored: StoredObject): Key {
  const area = decode(Public, stored.publicArea);
  return {
    stored,
    public: area,
    sensitive: stored.sensitive.length > 0 ? decode(Sensitive, stored.sensitive) : undefined,
    name: nameOf(area),
  };
}

/** `parent` is a key, or the handle of a hierarchy. */
export function storeKey(area: Public, sensitive: Sensitive | undefined, parent: Key | number): StoredObject {
  const above = typeof parent === "number" ? { hierarchy: parent, qualifiedName: u32.write(parent), stClear: false } : parent.stored;
  return create(StoredObjectSchema, {
    hierarchy: above.hierarchy,
    publicArea: Public.write(area),
    sensitive: sensitive && Sensitive.write(sensitive),
    qualifiedName: digestName(area.nameAlg, above.qualifiedName, nameOf(area)),
    stClear: above.stClear || has(area, "stClear"),
  });
}

function checkAsymmetricScheme(area: Public): void {
  const [sign, decrypt, restricted] = [has(area, "sign"), has(area, "decrypt"), has(area, "restricted")];
  const signs = area.scheme.alg in SIGNING_KEY_TYPES;
  // A key with one purpose may have a scheme for that. A restricted signing key needs one, and a storage key has none.
  if (area.scheme.alg === Alg.NULL ? sign && restricted : sign === decrypt || signs !== sign || (decrypt && restricted)) refuse("SCHEME");
  if ((area.symmetric.alg !== Alg.NULL) !== (restricted && decrypt)) refuse("SYMMETRIC");
  if (area.kdf.alg !== Alg.NULL) refuse("KDF");
}

export function checkScheme(area: Public, parent?: Public): void {
  const [sign, decrypt] = [has(area, "sign"), has(area, "decrypt")];
  if (isAsymmetric(area)) checkAsymmetricScheme(area);
  if (area.type === Alg.KEYEDHASH && area.scheme.alg !== (sign === decrypt ? Alg.NULL : sign ? Alg.HMAC : Alg.XOR)) refuse("SCHEME");
  if (!parent || !isStorage(area) || !has(area, "fixedParent")) return;
  if (area.nameAlg !== parent.nameAlg) refuse("HASH");
  if (!equalBytes(ObjectSymmetric.write(area.symmetric), ObjectSymmetric.write(parent.symmetric))) refuse("SYMMETRIC");
}

/** Checks an object that is created or loaded under `parent`, or as a primary one. */
export function checkAttributes(area: Public, parent?: Public): void {
  const [sign, decrypt, fixed] = [has(area, "sign"), has(area, "decrypt"), has(area, "fixedTPM")];
  const parentIsFixed = !parent || has(parent, "fixedTPM");
  if (area.nameAlg === Alg.NULL) refuse("HASH");
  if (![0, digestSize(area.nameAlg)].includes(area.authPolicy.length)) refuse("SIZE");
  if (fixed !== (parentIsFixed && has(area, "fixedParent"))) refuse("ATTRIBUTES");
  if (sign === decrypt && (has(area, "restricted") || (!sign && area.type !== Alg.KEYEDHASH))) refuse("ATTRIBUTES");
  if (fixed && has(area, "encryptedDuplication")) refuse("ATTRIBUTES");
  if (!parentIsFixed && has(area, "encryptedDuplication") !== has(parent, "encryptedDuplication")) refuse("ATTRIBUTES");
  checkScheme(area, parent);
}

/** `data` is the secret that the caller has given. Only a primary object may have both that and a secret of the TPM's making. */
export function checkTemplate(area: Public, data: Uint8Array, parent?: Public): void {
  const generated = has(area, "sensitiveDataOrigin");
  if (generated ? parent && data.length > 0 : data.length === 0 || isAsymmetric(area)) refuse("ATTRIBUTES");
  if (generated && area.type === Alg.KEYEDHASH && !has(area, "sign") && !has(area, "decrypt")) refuse("ATTRIBUTES");
  if (!generated && has(area, "restricted") && (has(area, "fixedParent") || has(area, "fixedTPM"))) refuse("ATTRIBUTES");
  checkAttributes(area, parent);
  if (![0, DEFAULT_EXPONENT].includes(area.exponent)) refuse("RANGE");
  if (!generated) checkSecretSize(area, data);
}

function checkSecretSize({ type, symmetric, scheme }: Public, secret: Uint8Array): void {
  if (type === Alg.SYMCIPHER && secret.length !== symmetric.bits / 8) refuse("KEY_SIZE");
  if (type === Alg.KEYEDHASH && scheme.hash !== Alg.NULL && secret.length > hashFunction(scheme.hash).blockLen) refuse("SIZE");
}

/** What the public area of a symmetric key or of sealed data shows of the secret. */
function symmetricUnique(area: Public, { seed, secret }: Sensitive): Uint8Array {
  return has(area, "restricted") && has(area, "decrypt") ? hmac(area.nameAlg, seed, secret) : hash(area.nameAlg, seed, secret);
}

/** Checks that a public key is usable, and that a sensitive area belongs to it. */
export function checkKey(area: Public, sensitive: Sensitive | undefined): void {
  const { type, unique, curve, nameAlg } = area;
  if (type === Alg.RSA && (unique.length !== area.bits / 8 || unique[0]! < 0x80)) refuse("KEY", "inPublic");
  if (type === Alg.RSA && area.exponent !== 0 && (area.exponent < 3 || area.exponent % 2 === 0)) refuse("VALUE", "inPublic");
  if (type === Alg.ECC) ecc.checkPoint(curve, pointOf(area));
  if (!sensitive) return;
  const { secret, auth } = sensitive;
  if (sensitive.type !== type) refuse("TYPE");
  if (nameAlg !== Alg.NULL && auth.length > digestSize(nameAlg)) refuse("SIZE");
  checkSecretSize(area, secret);
  if (type === Alg.RSA) return void expandPrivateKey(area, secret);
  const isBound =
    type === Alg.ECC
      ? ecc.isPrivateKey(curve, secret) && ecc.samePoint(ecc.multiply(curve, secret), pointOf(area))
      : nameAlg === Alg.NULL || equalBytes(unique, symmetricUnique(area, sensitive));
  if (!isBound) refuse("BINDING");
}

/** The bytes from which a primary object is made. They must never change, or users would lose all that their primary keys protect. */
function primaryStream(seed: Uint8Array, template: Public, data: Uint8Array): (count: number) => Uint8Array {
  const key = kdfA(Alg.SHA512, seed, "PRIMARY", digestSize(Alg.SHA512), nameOf(template), data);
  let draws = 0;
  return (count) => kdfA(Alg.SHA512, key, "DRAW", count, u32.write(draws++));
}

/** Makes an object from a checked template. A primary object follows from its hierarchy's seed, and any other is random. */
export async function generateKey(template: Public, auth: Uint8Array, data: Uint8Array, primaryOf?: Hierarchy): Promise<KeyPair> {
  const { type, nameAlg, bits, curve, scheme, symmetric } = template;
  const random = primaryOf ? primaryStream(primaryOf.seed, template, data) : randomBytes;
  // The proof changes when the TPM is cleared. So the endorsement key outlasts that, and its children do not.
  const seed = kdfA(nameAlg, random(digestSize(nameAlg)), "SEED", digestSize(nameAlg), primaryOf?.proof);
  const sensitive = { type, auth, seed: isAsymmetric(template) && !isStorage(template) ? EMPTY : seed };
  if (type === Alg.RSA) {
    const { modulus, prime } = await (primaryOf ? deriveRsaKey(bits, random) : randomRsaKey(bits));
    return { public: { ...template, unique: modulus }, sensitive: { ...sensitive, secret: prime } };
  }
  if (type === Alg.ECC) {
    const secret = ecc.newPrivateKey(curve, random);
    const { x, y } = ecc.multiply(curve, secret);
    return { public: { ...template, unique: x, y }, sensitive: { ...sensitive, secret } };
  }
  const size = type === Alg.SYMCIPHER ? symmetric.bits / 8 : digestSize(scheme.hash) || digestSize(nameAlg);
  const whole = { ...sensitive, secret: has(template, "sensitiveDataOrigin") ? random(size) : data };
  return { public: { ...template, unique: symmetricUnique(template, whole) }, sensitive: whole };
}
