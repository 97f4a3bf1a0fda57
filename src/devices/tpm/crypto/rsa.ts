// RSA and its paddings, as in RFC 8017. WebCrypto cannot be used for them: a TPM is given a digest to sign, and WebCrypto wants the message.

import { invert, pow } from "@noble/curves/abstract/modular.js";
import { bytesToNumberBE, equalBytes, hexToBytes, numberToBytesBE } from "@noble/curves/utils.js";
import { EMPTY, join } from "../protocol/codec.ts";
import { Alg } from "../protocol/constants.ts";
import { refuse } from "../protocol/errors.ts";
import type { Public, Scheme } from "../protocol/structures.ts";
import { digestSize, hash, mgf1, randomBytes, xor } from "./hash.ts";
import { DEFAULT_EXPONENT } from "./rsa-keys.ts";

/** `unique` is the modulus, whose top bit is set. */
type RsaPublic = Pick<Public, "unique" | "exponent">;

/** The DER that precedes a digest in a signature of PKCS #1 v1.5. */
const DIGEST_INFO: Readonly<Record<number, string>> = {
  [Alg.SHA1]: "3021300906052b0e03021a05000414",
  [Alg.SHA256]: "3031300d060960864801650304020105000420",
  [Alg.SHA384]: "3041300d060960864801650304020205000430",
  [Alg.SHA512]: "3051300d060960864801650304020305000440",
};
const MIN_PADDING = 8;
const PSS_TRAILER = 0xbc;

function exponentOf({ exponent }: RsaPublic): bigint {
  return BigInt(exponent || DEFAULT_EXPONENT);
}

function numberBelow(modulus: bigint, bytes: Uint8Array): bigint {
  const value = bytesToNumberBE(bytes);
  return value < modulus ? value : refuse("VALUE");
}

function applyPublic(key: RsaPublic, block: Uint8Array): Uint8Array {
  const modulus = bytesToNumberBE(key.unique);
  return numberToBytesBE(pow(numberBelow(modulus, block), exponentOf(key), modulus), key.unique.length);
}

/** The private key in the form for the Chinese remainder theorem. It refuses a prime that does not belong to the key. */
export function expandPrivateKey(key: RsaPublic, prime: Uint8Array): Record<"p" | "q" | "dp" | "dq" | "qInverse", bigint> {
  const [modulus, p, exponent] = [bytesToNumberBE(key.unique), bytesToNumberBE(prime), exponentOf(key)];
  if (p < 3n || modulus % p !== 0n) refuse("BINDING");
  const q = modulus / p;
  try {
    return { p, q, dp: invert(exponent, p - 1n), dq: invert(exponent, q - 1n), qInverse: invert(q, p) };
  } catch {
    return refuse("BINDING");
  }
}

function applyPrivate(key: RsaPublic, prime: Uint8Array, block: Uint8Array): Uint8Array {
  const { p, q, dp, dq, qInverse } = expandPrivateKey(key, prime);
  const value = numberBelow(p * q, block);
  const [modP, modQ] = [pow(value % p, dp, p), pow(value % q, dq, q)];
  return numberToBytesBE(modQ + q * ((qInverse * (modP + p - (modQ % p))) % p), key.unique.length);
}

function padPkcs1(type: 1 | 2, message: Uint8Array, size: number): Uint8Array {
  const room = size - message.length - 3;
  if (room < MIN_PADDING) refuse("VALUE");
  const padding = type === 1 ? new Uint8Array(room).fill(0xff) : randomBytes(room).map((byte) => byte || 1);
  return join(Uint8Array.of(0, type), padding, Uint8Array.of(0), message);
}

function pkcs1Signature(alg: number, digest: Uint8Array, size: number): Uint8Array {
  return padPkcs1(1, join(hexToBytes(DIGEST_INFO[alg]!), digest), size);
}

function padPss(alg: number, digest: Uint8Array, salt: Uint8Array, size: number): Uint8Array {
  const salted = hash(alg, new Uint8Array(8), digest, salt);
  const data = join(new Uint8Array(size - salted.length - salt.length - 2), Uint8Array.of(1), salt);
  const masked = xor(data, mgf1(alg, salted, data.length));
  masked[0]! &= 0x7f;
  return join(masked, salted, Uint8Array.of(PSS_TRAILER));
}

/** The salt of a block, of whatever length the signer chose. */
function saltOfPss(alg: number, block: Uint8Array): Uint8Array {
  const dataSize = block.length - digestSize(alg) - 1;
  const data = xor(block.subarray(0, dataSize), mgf1(alg, block.subarray(dataSize, -1), dataSize));
  data[0]! &= 0x7f;
  return data.subarray(data.indexOf(1) + 1 || data.length);
}

/** PSS gets a salt as long as the digest, if there is room. */
export function signRsa(key: RsaPublic, prime: Uint8Array, { alg, hash: hashAlg }: Scheme, digest: Uint8Array): Uint8Array {
  const size = key.unique.length;
  const salt = randomBytes(Math.min(digestSize(hashAlg), size - digestSize(hashAlg) - 2));
  return applyPrivate(key, prime, alg === Alg.RSAPSS ? padPss(hashAlg, digest, salt, size) : pkcs1Signature(hashAlg, digest, size));
}

export function verifyRsa(key: RsaPublic, { alg, hash: hashAlg }: Scheme, digest: Uint8Array, signature: Uint8Array): boolean {
  const size = key.unique.length;
  if (signature.length !== size || bytesToNumberBE(signature) >= bytesToNumberBE(key.unique)) return false;
  const block = applyPublic(key, signature);
  const expected = alg === Alg.RSAPSS ? padPss(hashAlg, digest, saltOfPss(hashAlg, block), size) : pkcs1Signature(hashAlg, digest, size);
  return equalBytes(block, expected);
}

function padOaep(alg: number, message: Uint8Array, label: Uint8Array, size: number): Uint8Array {
  const seed = randomBytes(digestSize(alg));
  const room = size - message.length - 2 * seed.length - 2;
  if (room < 0) refuse("VALUE");
  const data = join(hash(alg, label), new Uint8Array(room), Uint8Array.of(1), message);
  const masked = xor(data, mgf1(alg, seed, data.length));
  return join(Uint8Array.of(0), xor(seed, mgf1(alg, masked, seed.length)), masked);
}

function unpadOaep(alg: number, block: Uint8Array, label: Uint8Array): Uint8Array {
  const size = digestSize(alg);
  const masked = block.subarray(1 + size);
  const data = xor(masked, mgf1(alg, xor(block.subarray(1, 1 + size), mgf1(alg, masked, size)), masked.length));
  const mark = data.findIndex((byte, index) => index >= size && byte !== 0);
  const isValid = block[0] === 0 && equalBytes(data.subarray(0, size), hash(alg, label)) && data[mark] === 1;
  return isValid ? data.slice(mark + 1) : refuse("VALUE");
}

/** The null scheme pads nothing. */
export function encryptRsa(key: RsaPublic, { alg, hash: hashAlg }: Scheme, message: Uint8Array, label = EMPTY): Uint8Array {
  const size = key.unique.length;
  if (alg === Alg.OAEP) return applyPublic(key, padOaep(hashAlg, message, label, size));
  return applyPublic(key, alg === Alg.RSAES ? padPkcs1(2, message, size) : message);
}

export function decryptRsa(key: RsaPublic, prime: Uint8Array, { alg, hash: hashAlg }: Scheme, data: Uint8Array, label = EMPTY): Uint8Array {
  if (data.length !== key.unique.length) refuse("SIZE");
  const block = applyPrivate(key, prime, data);
  if (alg !== Alg.RSAES) return alg === Alg.OAEP ? unpadOaep(hashAlg, block, label) : block;
  const end = block.indexOf(0, 2);
  return block[0] === 0 && block[1] === 2 && end >= 2 + MIN_PADDING ? block.slice(end + 1) : refuse("VALUE");
}
