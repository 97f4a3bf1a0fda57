// How secrets travel outside the TPM: the specification's part 1, sections 22 to 24. Other TPMs and tools make and read these forms too.

import { equalBytes } from "@noble/curves/utils.js";
import { aesCfb, BLOCK_SIZE } from "../crypto/aes.ts";
import * as ecc from "../crypto/ecc.ts";
import { digestSize, hash, hmac, kdfA, kdfE, label, randomBytes } from "../crypto/hash.ts";
import { decryptRsa, encryptRsa } from "../crypto/rsa.ts";
import { blob, decode, EMPTY, join, Reader, sized } from "../protocol/codec.ts";
import { Alg } from "../protocol/constants.ts";
import { refuse } from "../protocol/errors.ts";
import { Digest, NO_SCHEME, Point, type Public, type Scheme, Sensitive } from "../protocol/structures.ts";
import { type KeyPair, pointOf } from "./keys.ts";

type SeedUse = "SECRET" | "IDENTITY" | "DUPLICATE";

export const SizedSensitive = sized(Sensitive);
const Iv = blob(BLOCK_SIZE);

function oaepOf({ scheme, nameAlg }: Public): Scheme {
  if (scheme.alg !== Alg.NULL && scheme.alg !== Alg.OAEP) refuse("SCHEME");
  return scheme.alg === Alg.OAEP ? scheme : { ...NO_SCHEME, alg: Alg.OAEP, hash: nameAlg };
}

/** Makes a seed, and the message from which only the holder of the key can recover it. */
export function shareSeed(key: Public, use: SeedUse): { seed: Uint8Array; secret: Uint8Array } {
  if (key.type === Alg.RSA) {
    const seed = randomBytes(digestSize(key.nameAlg));
    return { seed, secret: encryptRsa(key, oaepOf(key), seed, label(use)) };
  }
  const ephemeral = ecc.newPrivateKey(key.curve, randomBytes);
  const point = ecc.multiply(key.curve, ephemeral);
  return {
    seed: kdfE(key.nameAlg, ecc.multiply(key.curve, ephemeral, pointOf(key)).x, use, point.x, key.unique),
    secret: Point.write(point),
  };
}

export function recoverSeed({ public: key, sensitive }: KeyPair, use: SeedUse, secret: Uint8Array): Uint8Array {
  if (key.type === Alg.RSA) return decryptRsa(key, sensitive.secret, oaepOf(key), secret, label(use));
  const point = decode(Point, secret);
  return kdfE(key.nameAlg, ecc.multiply(key.curve, sensitive.secret, point).x, use, point.x, key.unique);
}

/** What the outer wrapper's keys follow from. `name` is that of the object which the wrapped secret belongs to. */
export interface Protection {
  readonly protector: Public;
  readonly seed: Uint8Array;
  readonly name: Uint8Array;
}

function storageKey({ protector, seed, name }: Protection): Uint8Array {
  return kdfA(protector.nameAlg, seed, "STORAGE", protector.symmetric.bits / 8, name);
}

function integrityOf({ protector: { nameAlg }, seed, name }: Protection, encrypted: Uint8Array): Uint8Array {
  return hmac(nameAlg, kdfA(nameAlg, seed, "INTEGRITY", digestSize(nameAlg)), encrypted, name);
}

/** A parent's seed is used many times, so its children get random IVs. A seed that has been shared for one secret needs none. */
export function wrapOuter(protection: Protection, plain: Uint8Array, { withIv = false } = {}): Uint8Array {
  const iv = withIv ? randomBytes(BLOCK_SIZE) : undefined;
  const encrypted = join(iv ? Iv.write(iv) : EMPTY, aesCfb("encrypt", storageKey(protection), plain, iv));
  return join(Digest.write(integrityOf(protection, encrypted)), encrypted);
}

export function unwrapOuter(protection: Protection, wrapped: Uint8Array, { withIv = false } = {}): Uint8Array {
  const outer = new Reader(wrapped);
  const [integrity, encrypted] = [Digest.read(outer), outer.rest()];
  if (!equalBytes(integrity, integrityOf(protection, encrypted))) refuse("INTEGRITY");
  const inner = new Reader(encrypted);
  const iv = withIv ? Iv.read(inner) : undefined;
  if (iv && iv.length !== BLOCK_SIZE) refuse("VALUE");
  return aesCfb("decrypt", storageKey(protection), inner.rest(), iv);
}

export function wrapInner(key: Uint8Array, nameAlg: number, name: Uint8Array, plain: Uint8Array): Uint8Array {
  return aesCfb("encrypt", key, join(Digest.write(hash(nameAlg, plain, name)), plain));
}

export function unwrapInner(key: Uint8Array, nameAlg: number, name: Uint8Array, wrapped: Uint8Array): Uint8Array {
  const reader = new Reader(aesCfb("decrypt", key, wrapped));
  const [integrity, plain] = [Digest.read(reader), reader.rest()];
  return equalBytes(integrity, hash(nameAlg, plain, name)) ? plain : refuse("INTEGRITY");
}

/** Makes the private blob with which `parent` can load a child. */
export function wrapChild(parent: KeyPair, name: Uint8Array, child: Sensitive): Uint8Array {
  return wrapOuter({ protector: parent.public, seed: parent.sensitive.seed, name }, SizedSensitive.write(child), { withIv: true });
}

export function unwrapChild(parent: KeyPair, name: Uint8Array, wrapped: Uint8Array): Sensitive {
  return decode(SizedSensitive, unwrapOuter({ protector: parent.public, seed: parent.sensitive.seed, name }, wrapped, { withIv: true }));
}
