// Hashes, and the key derivations that are built on them: the specification's part 1, section 11.4.

import { hmac as nobleHmac } from "@noble/hashes/hmac.js";
import { sha1 } from "@noble/hashes/legacy.js";
import { sha256, sha384, sha512 } from "@noble/hashes/sha2.js";
import { type CHash, utf8ToBytes } from "@noble/hashes/utils.js";
import { EMPTY, join, u32 } from "../protocol/codec.ts";
import { Alg } from "../protocol/constants.ts";

const HASHES: Readonly<Record<number, CHash>> = { [Alg.SHA1]: sha1, [Alg.SHA256]: sha256, [Alg.SHA384]: sha384, [Alg.SHA512]: sha512 };

/** `alg` must be one of `HASH_ALGS`, here and in the functions below. */
export function hashFunction(alg: number): CHash {
  return HASHES[alg]!;
}

/** It is 0 for the null algorithm. */
export function digestSize(alg: number): number {
  return HASHES[alg]?.outputLen ?? 0;
}

export function hash(alg: number, ...parts: Uint8Array[]): Uint8Array {
  return hashFunction(alg)(join(...parts));
}

export function hmac(alg: number, key: Uint8Array, ...parts: Uint8Array[]): Uint8Array {
  return nobleHmac(hashFunction(alg), key, join(...parts));
}

export function randomBytes(count: number): Uint8Array {
  return crypto.getRandomValues(new Uint8Array(count));
}

export function xor(data: Uint8Array, mask: Uint8Array): Uint8Array {
  return data.map((byte, index) => byte ^ mask[index]!);
}

/** A label is hashed with its NUL. */
export function label(text: string): Uint8Array {
  return utf8ToBytes(`${text}\0`);
}

/** `size` bytes from blocks that are numbered from `first`. */
function expand(alg: number, size: number, first: number, block: (counter: Uint8Array) => Uint8Array): Uint8Array {
  const count = Math.ceil(size / digestSize(alg));
  return join(...Array.from({ length: count }, (_, index) => block(u32.write(first + index)))).slice(0, size);
}

/** The counter mode of SP 800-108, with HMAC. */
export function kdfA(alg: number, key: Uint8Array, use: string, size: number, contextU = EMPTY, contextV = EMPTY): Uint8Array {
  return expand(alg, size, 1, (counter) => hmac(alg, key, counter, label(use), contextU, contextV, u32.write(size * 8)));
}

/** The concatenation mode of SP 800-56A. It gives as many bytes as a digest has. */
export function kdfE(alg: number, shared: Uint8Array, use: string, partyU: Uint8Array, partyV: Uint8Array): Uint8Array {
  return hash(alg, u32.write(1), shared, label(use), partyU, partyV);
}

/** The mask generation function of PKCS #1. */
export function mgf1(alg: number, seed: Uint8Array, size: number): Uint8Array {
  return expand(alg, size, 0, (counter) => hash(alg, seed, counter));
}
