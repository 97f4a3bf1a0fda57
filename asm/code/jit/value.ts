// An operand that can be pushed any number of times at no cost: a local, or a constant of up to 56 bits.

import { constant, getSized } from "./code";

export type Value = i64;

const CONSTANT: i64 = 0xff;
export const ZERO: Value = 0xff;

@inline export function inSlot(slot: u32): Value {
  return <i64>slot;
}

@inline export function constantValue(value: i64): Value {
  return (value << 8) | CONSTANT;
}

@inline export function isConstant(value: Value): bool {
  return (value & 0xff) == CONSTANT;
}

@inline export function constantOf(value: Value): i64 {
  return value >> 8;
}

/** Pushes it as the type for a size. */
export function pushValue(value: Value, size: u32): void {
  if (isConstant(value)) constant(constantOf(value), size);
  else getSized(<u32>value, size);
}
