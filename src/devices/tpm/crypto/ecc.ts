// ECDSA and ECDH on NIST's curves. A number may come with fewer bytes than its curve has, or with more that are zero.

import { p256, p384, p521 } from "@noble/curves/nist.js";
import { bytesToNumberBE, numberToBytesBE } from "@noble/curves/utils.js";
import { join } from "../protocol/codec.ts";
import { Curve } from "../protocol/constants.ts";
import { refuse } from "../protocol/errors.ts";
import type { Point } from "../protocol/structures.ts";

const CURVES: Readonly<Record<number, typeof p256>> = { [Curve.NIST_P256]: p256, [Curve.NIST_P384]: p384, [Curve.NIST_P521]: p521 };
/** A private key is made of this many more random bytes than it has, so that reducing them leaves no bias worth the name. */
const EXTRA_BYTES = 8;

type CurvePoint = typeof p256.Point.BASE;

export function keySize(curve: number): number {
  return CURVES[curve]!.Point.Fp.BYTES;
}

function toBytes(curve: number, value: bigint): Uint8Array {
  return numberToBytesBE(value, keySize(curve));
}

function fromPoint(curve: number, point: CurvePoint): Point {
  const { x, y } = point.toAffine();
  return { x: toBytes(curve, x), y: toBytes(curve, y) };
}

function toPoint(curve: number, { x, y }: Point): CurvePoint {
  try {
    const point = CURVES[curve]!.Point.fromAffine({ x: bytesToNumberBE(x), y: bytesToNumberBE(y) });
    point.assertValidity();
    return point;
  } catch {
    return refuse("ECC_POINT");
  }
}

export function checkPoint(curve: number, point: Point): void {
  toPoint(curve, point);
}

export function isPrivateKey(curve: number, secret: Uint8Array): boolean {
  return CURVES[curve]!.Point.Fn.isValidNot0(bytesToNumberBE(secret));
}

/** As FIPS 186-4 does in its appendix B.4.1. */
export function newPrivateKey(curve: number, random: (count: number) => Uint8Array): Uint8Array {
  const order = CURVES[curve]!.Point.Fn.ORDER;
  return toBytes(curve, (bytesToNumberBE(random(keySize(curve) + EXTRA_BYTES)) % (order - 1n)) + 1n);
}

/** Without a point, it multiplies the generator, which gives the public key. */
export function multiply(curve: number, secret: Uint8Array, point?: Point): Point {
  return fromPoint(curve, (point ? toPoint(curve, point) : CURVES[curve]!.Point.BASE).multiply(bytesToNumberBE(secret)));
}

export function samePoint(a: Point, b: Point): boolean {
  return bytesToNumberBE(a.x) === bytesToNumberBE(b.x) && bytesToNumberBE(a.y) === bytesToNumberBE(b.y);
}

export function signEcdsa(curve: number, secret: Uint8Array, digest: Uint8Array): { r: Uint8Array; s: Uint8Array } {
  const signature = CURVES[curve]!.sign(digest, toBytes(curve, bytesToNumberBE(secret)), { prehash: false, extraEntropy: true });
  return { r: signature.slice(0, keySize(curve)), s: signature.slice(keySize(curve)) };
}

export function verifyEcdsa(curve: number, key: Point, digest: Uint8Array, r: Uint8Array, s: Uint8Array): boolean {
  if (!isPrivateKey(curve, r) || !isPrivateKey(curve, s)) return false;
  const signature = join(...[r, s].map((part) => toBytes(curve, bytesToNumberBE(part))));
  return CURVES[curve]!.verify(signature, digest, toPoint(curve, key).toBytes(), { prehash: false, lowS: false });
}

export function curveParameters(curve: number): { bits: number } & Record<"p" | "a" | "b" | "x" | "y" | "n" | "h", Uint8Array> {
  const { Point } = CURVES[curve]!;
  const { p, a, b, n, h } = Point.CURVE();
  const [field, order] = [{ p: toBytes(curve, p), a: toBytes(curve, a), b: toBytes(curve, b) }, toBytes(curve, n)];
  return { bits: Point.Fp.BITS, ...field, ...fromPoint(curve, Point.BASE), n: order, h: Uint8Array.of(Number(h)) };
}
