// The register stack. ST(n) is the physical register n places above the top.
import { X87_REGISTERS, X87_TAGS } from "../../../src/abi/vp";
import { Environment, INVALID, signal } from "../softfloat/environment";
import { Extended, extended, fromExtended } from "../softfloat/formats";
import { NAN, Real, real, UNSUPPORTED } from "../softfloat/real";
import { C1, setStatusBits, STACK_FAULT, statusWord, TOP_MASK, TOP_SHIFT } from "./status";

@inline export function extendedIndefinite(): Extended {
  return extended(0xffff, 0xc000000000000000);
}

@inline export function physical(n: u32): u32 {
  return ((statusWord() >> TOP_SHIFT) + n) & 7;
}

@inline export function isEmpty(n: u32): bool {
  return !(<u32>load<u8>(X87_TAGS) & (1 << physical(n)));
}

/** What the register holds, even if it is empty. */
@inline export function contents(n: u32): Extended {
  return v128.load(physical(n) << 4, X87_REGISTERS);
}

/** Reads a register in order to copy it. An empty register causes a stack fault. */
@inline export function readBits(n: u32): Extended {
  if (!isEmpty(n)) return contents(n);
  signal(INVALID | STACK_FAULT);
  return extendedIndefinite();
}

/** Reads a register in order to compute with it. An empty one causes a stack fault, and then acts as an unsupported number. */
@inline export function readNumber(n: u32): Real {
  if (!isEmpty(n)) return fromExtended(contents(n));
  signal(INVALID | STACK_FAULT);
  return real(NAN | UNSUPPORTED, 0, 0);
}

@inline export function write(n: u32, value: Extended): void {
  const register = physical(n);
  v128.store(register << 4, value, X87_REGISTERS);
  store<u8>(X87_TAGS, <u32>load<u8>(X87_TAGS) | (1 << register));
}

@inline export function free(n: u32): void {
  store<u8>(X87_TAGS, <u32>load<u8>(X87_TAGS) & ~(1 << physical(n)));
}

/** Makes ST(n) the top. */
@inline export function rotate(n: u32): void {
  setStatusBits(TOP_MASK, physical(n) << TOP_SHIFT);
}

@inline export function pop(): void {
  free(0);
  rotate(1);
}

@inline export function push(value: Extended): void {
  rotate(7);
  write(0, value);
}

/** Whether a push would overflow the stack. That hides any other exception, except an empty operand. */
@inline export function overflows(): bool {
  if (isEmpty(7)) return false;
  if (!(Environment.flags & STACK_FAULT)) Environment.flags = INVALID | STACK_FAULT | C1;
  return true;
}
