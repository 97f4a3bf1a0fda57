// Runs software floating point over the lanes of a vector, under MXCSR. A lane's size is 4 or 8 bytes.
import { CR4, MXCSR } from "../../../src/abi/vp";
import { begin, Environment, EXCEPTIONS, MASK_SHIFT, OPERAND_EXCEPTIONS } from "../softfloat/environment";
import { fromBinary32, fromBinary64, toBinary32, toBinary64 } from "../softfloat/formats";
import { Real } from "../softfloat/real";
import { clearFault, faulted, raise, VECTOR_UD, VECTOR_XM } from "../state/fault";
import { MXCSR_MASKS } from "../state/mode";
import { CR4_OSXMMEXCPT } from "../state/registers";
import { lane, withLane } from "./lanes";

export type LaneOperation = (x: u64, y: u64, size: u32, control: u32) => u64;

@inline export function unpack(bits: u64, size: u32): Real {
  return size == 4 ? fromBinary32(<u32>bits) : fromBinary64(bits);
}

@inline export function pack(x: Real, size: u32): u64 {
  return size == 4 ? <u64>toBinary32(x) : toBinary64(x);
}

@inline export function beginSse(): void {
  begin(load<u32>(MXCSR));
}

/** Adds what was signalled to MXCSR, and raises #XM if any of it is unmasked. */
export function finishSse(): void {
  const mxcsr = load<u32>(MXCSR);
  let flags = Environment.flags & EXCEPTIONS;
  const unmasked = flags & ~(mxcsr >> MASK_SHIFT);
  if (faulted()) return;
  // An unmasked exception in any lane's operands stops all lanes before they compute.
  if (unmasked & OPERAND_EXCEPTIONS) flags &= OPERAND_EXCEPTIONS;
  store<u32>(MXCSR, mxcsr | flags);
  if (unmasked) raise(load<u64>(CR4) & CR4_OSXMMEXCPT ? VECTOR_XM : VECTOR_UD);
}

/** Replaces the first `count` lanes of `a`, which are of `resultSize`. */
export function lanewise(operation: LaneOperation, a: v128, b: v128, size: u32, resultSize: u32, count: u32, control: u32): v128 {
  beginSse();
  let result = a;
  for (let at: u32 = 0; at < count; at++) {
    result = withLane(result, resultSize, at, operation(lane(a, size, at), lane(b, size, at), size, control));
  }
  finishSse();
  return result;
}

// An instruction on 32 bytes computes its halves one after the other, but raises #XM for both together. So it calls
// `beginHalves`, then `clearFault` between the halves, and then `finishHalves` with what the first returned.

@inline export function beginHalves(): u32 {
  const mxcsr = load<u32>(MXCSR);
  if (~mxcsr & MXCSR_MASKS) store<u32>(MXCSR, mxcsr & ~EXCEPTIONS);
  return mxcsr;
}

@inline export function finishHalves(mxcsr: u32): void {
  if (!(~mxcsr & MXCSR_MASKS)) return;
  clearFault();
  Environment.flags = load<u32>(MXCSR);
  store<u32>(MXCSR, mxcsr);
  finishSse();
}
