// Makes RSA keys. WebCrypto is the quicker way, but a primary key must follow from its seed, and WebCrypto takes none.

import { pow } from "@noble/curves/abstract/modular.js";
import { bytesToNumberBE, numberToBytesBE } from "@noble/curves/utils.js";
import { Pacer } from "../../../base/pacer.ts";
import { decodeBase64 } from "../../../firmware/nvram/bytes.ts";

/** A key's exponent of 0 stands for this one, and the TPM makes keys with no other. */
export const DEFAULT_EXPONENT = 65_537;
const WITNESSES = [2n, 3n, 5n, 7n, 11n];
const SIEVE_LIMIT = 1 << 16;
/** How many odd numbers after each random one are tried. */
const SIEVE_SIZE = 4096;

export interface RsaKeyPair {
  readonly modulus: Uint8Array;
  readonly prime: Uint8Array;
}

function oddPrimesBelow(limit: number): number[] {
  const [composite, primes] = [new Uint8Array(limit), [] as number[]];
  for (let value = 3; value < limit; value += 2) {
    if (composite[value]) continue;
    primes.push(value);
    for (let multiple = value * value; multiple < limit; multiple += value) composite[multiple] = 1;
  }
  return primes;
}

/** Miller and Rabin's test. Fixed witnesses are enough, because nobody chooses the candidates. */
function isProbablePrime(candidate: bigint): boolean {
  const below = candidate - 1n;
  let [odd, twos] = [below, 0];
  for (; odd % 2n === 0n; twos++) odd /= 2n;
  return WITNESSES.every((witness) => {
    let value = pow(witness, odd, candidate);
    if (value === 1n) return true;
    for (let round = 1; round < twos && value !== below; round++) value = (value * value) % candidate;
    return value === below;
  });
}

/** The first suitable prime after a random number. That has its top two bits set, so that the modulus has all of its bits. */
async function findPrime(bits: number, random: (count: number) => Uint8Array, pacer: Pacer): Promise<bigint> {
  for (;;) {
    const start = bytesToNumberBE(random(bits / 8)) | (3n << BigInt(bits - 2)) | 1n;
    const composite = new Uint8Array(SIEVE_SIZE);
    for (const prime of oddPrimesBelow(SIEVE_LIMIT)) {
      const gap = (prime - Number(start % BigInt(prime))) % prime;
      for (let index = (gap % 2 === 0 ? gap : gap + prime) / 2; index < SIEVE_SIZE; index += prime) composite[index] = 1;
    }
    for (let index = 0; index < SIEVE_SIZE; index++) {
      const candidate = start + BigInt(2 * index);
      if (composite[index] || candidate % BigInt(DEFAULT_EXPONENT) === 1n || candidate >> BigInt(bits) !== 0n) continue;
      if (isProbablePrime(candidate)) return candidate;
      await pacer.pace();
    }
  }
}

/** The same random bytes give the same key. That must never change, or users would lose all that their primary keys protect. */
export async function deriveRsaKey(bits: number, random: (count: number) => Uint8Array): Promise<RsaKeyPair> {
  const pacer = new Pacer();
  const p = await findPrime(bits / 2, random, pacer);
  const q = await findPrime(bits / 2, random, pacer);
  return { modulus: numberToBytesBE(p * q, bits / 8), prime: numberToBytesBE(p, bits / 16) };
}

export async function randomRsaKey(bits: number): Promise<RsaKeyPair> {
  const algorithm = { name: "RSA-PSS", hash: "SHA-256", modulusLength: bits, publicExponent: Uint8Array.of(1, 0, 1) };
  const { privateKey } = await crypto.subtle.generateKey(algorithm, true, ["sign"]);
  const { n, p } = await crypto.subtle.exportKey("jwk", privateKey);
  const [modulus, prime] = [n!, p!].map((text) => decodeBase64(text.replaceAll("-", "+").replaceAll("_", "/"))!);
  return { modulus: modulus!, prime: prime! };
}
