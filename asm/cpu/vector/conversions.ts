// Conversions between integers, singles and doubles. Each lane operation's `control` is the size of its result.
import { roundingMode, TOWARD_ZERO } from "../softfloat/environment";
import { checked } from "../softfloat/operands";
import { fromInteger } from "../softfloat/real";
import { toInteger } from "../softfloat/round";
import { signExtend, sizeMask } from "../state/registers";
import { LaneOperation, lanewise, pack, unpack } from "./float-lanes";
import { vector } from "./forms";
import { zeros } from "./lanes";

function floatOfInteger(_x: u64, y: u64, size: u32, resultSize: u32): u64 {
  return pack(fromInteger(signExtend(y, size)), resultSize);
}

function floatOfFloat(_x: u64, y: u64, size: u32, resultSize: u32): u64 {
  return pack(checked(unpack(y, size)), resultSize);
}

function rounded(_x: u64, y: u64, size: u32, resultSize: u32): u64 {
  return toInteger(unpack(y, size), roundingMode(), sizeMask(resultSize) >> 1);
}

function truncated(_x: u64, y: u64, size: u32, resultSize: u32): u64 {
  return toInteger(unpack(y, size), TOWARD_ZERO, sizeMask(resultSize) >> 1);
}

/** Converts the first `count` lanes of `source` into those of `target`. */
function convert(operation: LaneOperation, target: v128, source: v128, size: u32, resultSize: u32, count: u32): v128 {
  return lanewise(operation, target, source, size, resultSize, count, resultSize);
}

export function defineConversions(): void {
  vector("F3 0F 2A W0", "cvtsi2ss", "Vx Ed", (a, b) => convert(floatOfInteger, a, b, 4, 4, 1));
  vector("F3 0F 2A W1", "cvtsi2ss", "Vx Eq", (a, b) => convert(floatOfInteger, a, b, 8, 4, 1));
  vector("F2 0F 2A W0", "cvtsi2sd", "Vx Ed", (a, b) => convert(floatOfInteger, a, b, 4, 8, 1));
  vector("F2 0F 2A W1", "cvtsi2sd", "Vx Eq", (a, b) => convert(floatOfInteger, a, b, 8, 8, 1));
  vector("NP 0F 2A", "cvtpi2ps", "Vx Qq", (a, b) => convert(floatOfInteger, a, b, 4, 4, 2));
  vector("66 0F 2A", "cvtpi2pd", "Vx Qq", (_, b) => f64x2.convert_low_i32x4_s(b));
  vector("NP 0F 5B", "cvtdq2ps", "Vx Wx", (a, b) => convert(floatOfInteger, a, b, 4, 4, 4));
  vector("F3 0F E6", "cvtdq2pd", "Vx Wq", (_, b) => f64x2.convert_low_i32x4_s(b));

  vector("F3 0F 5A", "cvtss2sd", "Vx Wd", (a, b) => convert(floatOfFloat, a, b, 4, 8, 1));
  vector("F2 0F 5A", "cvtsd2ss", "Vx Wq", (a, b) => convert(floatOfFloat, a, b, 8, 4, 1));
  vector("NP 0F 5A", "cvtps2pd", "Vx Wq", (a, b) => convert(floatOfFloat, a, b, 4, 8, 2));
  vector("66 0F 5A", "cvtpd2ps", "Vx Wx", (_, b) => convert(floatOfFloat, zeros(), b, 8, 4, 2));

  vector("F3 0F 2D W0", "cvtss2si", "Gd Wd", (_, b) => convert(rounded, zeros(), b, 4, 4, 1));
  vector("F3 0F 2D W1", "cvtss2si", "Gq Wd", (_, b) => convert(rounded, zeros(), b, 4, 8, 1));
  vector("F2 0F 2D W0", "cvtsd2si", "Gd Wq", (_, b) => convert(rounded, zeros(), b, 8, 4, 1));
  vector("F2 0F 2D W1", "cvtsd2si", "Gq Wq", (_, b) => convert(rounded, zeros(), b, 8, 8, 1));
  vector("NP 0F 2D", "cvtps2pi", "Pq Wq", (_, b) => convert(rounded, zeros(), b, 4, 4, 2));
  vector("66 0F 2D", "cvtpd2pi", "Pq Wx", (_, b) => convert(rounded, zeros(), b, 8, 4, 2));
  vector("66 0F 5B", "cvtps2dq", "Vx Wx", (_, b) => convert(rounded, zeros(), b, 4, 4, 4));
  vector("F2 0F E6", "cvtpd2dq", "Vx Wx", (_, b) => convert(rounded, zeros(), b, 8, 4, 2));

  vector("F3 0F 2C W0", "cvttss2si", "Gd Wd", (_, b) => convert(truncated, zeros(), b, 4, 4, 1));
  vector("F3 0F 2C W1", "cvttss2si", "Gq Wd", (_, b) => convert(truncated, zeros(), b, 4, 8, 1));
  vector("F2 0F 2C W0", "cvttsd2si", "Gd Wq", (_, b) => convert(truncated, zeros(), b, 8, 4, 1));
  vector("F2 0F 2C W1", "cvttsd2si", "Gq Wq", (_, b) => convert(truncated, zeros(), b, 8, 8, 1));
  vector("NP 0F 2C", "cvttps2pi", "Pq Wq", (_, b) => convert(truncated, zeros(), b, 4, 4, 2));
  vector("66 0F 2C", "cvttpd2pi", "Pq Wx", (_, b) => convert(truncated, zeros(), b, 8, 4, 2));
  vector("F3 0F 5B", "cvttps2dq", "Vx Wx", (_, b) => convert(truncated, zeros(), b, 4, 4, 4));
  vector("66 0F E6", "cvttpd2dq", "Vx Wx", (_, b) => convert(truncated, zeros(), b, 8, 4, 2));
}
