// F16C: conversions between singles and 16-bit floats.
import { DENORMALS_ARE_ZERO, Environment, FLUSH_TO_ZERO, ROUNDING_SHIFT } from "../softfloat/environment";
import { fromBinary16, fromBinary32, toBinary16, toBinary32 } from "../softfloat/formats";
import { checked, quieted } from "../softfloat/operands";
import { lanewise } from "../vector/float-lanes";
import { zeros } from "../vector/lanes";
import { NARROWING, SINGLE, vexRow, WIDENING } from "./halves";

/** A denormal is neither reported nor taken for zero. */
function singleOfHalf(_x: u64, y: u64, _size: u32, _control: u32): u64 {
  Environment.control &= ~DENORMALS_ARE_ZERO;
  return toBinary32(quieted(fromBinary16(<u32>y)));
}

/** Bits 1:0 of the immediate are the rounding mode, unless bit 2 defers to MXCSR's. A tiny result is never flushed. */
function halfOfSingle(_x: u64, y: u64, _size: u32, control: u32): u64 {
  Environment.control &= ~FLUSH_TO_ZERO;
  if (!(control & 4)) Environment.control = (Environment.control & ~(3 << ROUNDING_SHIFT)) | ((control & 3) << ROUNDING_SHIFT);
  return toBinary16(checked(fromBinary32(<u32>y)));
}

function widen(_a: v128, b: v128, _control: u32): v128 {
  return lanewise(singleOfHalf, zeros(), b, 2, 4, 4, 0);
}

function narrow(_a: v128, b: v128, control: u32): v128 {
  return lanewise(halfOfSingle, zeros(), b, 4, 2, 4, control);
}

export function defineHalfPrecision(): void {
  vexRow("F16C", "VEX.128 66 0F 38 13 W0", "vcvtph2ps", "Vx Wq", widen.index, SINGLE);
  vexRow("F16C", "VEX.256 66 0F 38 13 W0", "vcvtph2ps", "Vu Wx", widen.index, WIDENING);
  vexRow("F16C", "VEX.128 66 0F 3A 1D W0", "vcvtps2ph", "Wq Vx Ib", narrow.index, SINGLE);
  vexRow("F16C", "VEX.256 66 0F 3A 1D W0", "vcvtps2ph", "Wx Vu Ib", narrow.index, NARROWING);
}
