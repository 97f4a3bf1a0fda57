import { cbc, cfb, ctr, ecb } from "@noble/ciphers/aes.js";
import { bytesToNumberBE, numberToBytesBE } from "@noble/curves/utils.js";
import { EMPTY } from "../protocol/codec.ts";
import { Alg } from "../protocol/constants.ts";

export const BLOCK_SIZE = 16;
export type Direction = "encrypt" | "decrypt";

export function aesCfb(direction: Direction, key: Uint8Array, data: Uint8Array, iv: Uint8Array = new Uint8Array(BLOCK_SIZE)): Uint8Array {
  return cfb(key, iv)[direction](data);
}

/** Also gives the IV with which a following call continues. For CBC and ECB, the data must be whole blocks. */
export function aes(direction: Direction, mode: number, key: Uint8Array, iv: Uint8Array, data: Uint8Array): [Uint8Array, Uint8Array] {
  if (data.length === 0) return [data, iv];
  const blocks = Math.ceil(data.length / BLOCK_SIZE);
  if (mode === Alg.ECB) return [ecb(key, { disablePadding: true })[direction](data), EMPTY];
  if (mode === Alg.CTR) {
    const next = BigInt.asUintN(BLOCK_SIZE * 8, bytesToNumberBE(iv) + BigInt(blocks));
    return [ctr(key, iv)[direction](data), numberToBytesBE(next, BLOCK_SIZE)];
  }
  const result = mode === Alg.CBC ? cbc(key, iv, { disablePadding: true })[direction](data) : aesCfb(direction, key, data, iv);
  const next = new Uint8Array(BLOCK_SIZE);
  next.set((direction === "encrypt" ? result : data).subarray((blocks - 1) * BLOCK_SIZE));
  return [result, next];
}
