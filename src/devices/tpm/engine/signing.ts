// Signs and verifies with a key of any type.

import { equalBytes } from "@noble/curves/utils.js";
import { signEcdsa, verifyEcdsa } from "../crypto/ecc.ts";
import { hmac } from "../crypto/hash.ts";
import { signRsa, verifyRsa } from "../crypto/rsa.ts";
import { EMPTY } from "../protocol/codec.ts";
import { Alg } from "../protocol/constants.ts";
import { refuse } from "../protocol/errors.ts";
import { type Public, type Scheme, type Signature, SIGNING_KEY_TYPES } from "../protocol/structures.ts";
import { has, type Key, type KeyPair, pointOf } from "./keys.ts";

export function canSign(key: Public): boolean {
  return has(key, "sign") && key.type !== Alg.SYMCIPHER;
}

/** A key's own scheme, if it has one, is the only one that a caller may ask for. */
export function chooseScheme({ scheme }: Public, asked: Scheme): Scheme {
  if (scheme.alg === Alg.NULL) return asked;
  return asked.alg === Alg.NULL || (asked.alg === scheme.alg && asked.hash === scheme.hash) ? scheme : refuse("SCHEME", "inScheme");
}

export function signingScheme(key: Public, asked: Scheme): Scheme {
  const scheme = chooseScheme(key, asked);
  return SIGNING_KEY_TYPES[scheme.alg] === key.type ? scheme : refuse("SCHEME", "inScheme");
}

export function sign({ public: key, sensitive: { secret } }: KeyPair, scheme: Scheme, digest: Uint8Array): Signature {
  if (key.type !== Alg.ECC)
    return { scheme, value: key.type === Alg.RSA ? signRsa(key, secret, scheme, digest) : hmac(scheme.hash, secret, digest), s: EMPTY };
  const { r, s } = signEcdsa(key.curve, secret, digest);
  return { scheme, value: r, s };
}

function isValid({ public: key, sensitive }: Key, digest: Uint8Array, { scheme, value, s }: Signature): boolean {
  if (key.type === Alg.RSA) return verifyRsa(key, scheme, digest, value);
  if (key.type === Alg.ECC) return verifyEcdsa(key.curve, pointOf(key), digest, value, s);
  const suitsKey = key.scheme.alg === Alg.NULL || key.scheme.hash === scheme.hash;
  return suitsKey && equalBytes(value, hmac(scheme.hash, (sensitive ?? refuse("HANDLE")).secret, digest));
}

export function verify(key: Key, digest: Uint8Array, signature: Signature): void {
  if (SIGNING_KEY_TYPES[signature.scheme.alg] !== key.public.type) refuse("SCHEME");
  if (!isValid(key, digest, signature)) refuse("SIGNATURE");
}
