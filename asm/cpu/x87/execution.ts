// What comes before and after the work of every x87 instruction that computes.
import { CR0, RIP, X87_LAST_IP, X87_LAST_OPCODE, X87_LAST_OPERAND } from "../../../src/abi/vp";
import { checkAlignment, readBytes, writeBytes } from "../../mmu/access";
import { READ, WRITE } from "../../mmu/tlb";
import { Instruction } from "../decode/instruction";
import { effectiveAddress, operandAddress } from "../interpret/operands";
import { begin, Environment, EXCEPTIONS, LARGER_NAN, MASK_SHIFT, OPERAND_EXCEPTIONS, ROUNDING_SHIFT } from "../softfloat/environment";
import { Extended, extended } from "../softfloat/formats";
import { raise, VECTOR_NM } from "../state/fault";
import { CR0_EM, CR0_TS } from "../state/registers";
import { C1, controlWord, PENDING, raisePendingException, setStatusBits, STACK_FAULT } from "./status";

/** Room for the largest memory operand, that of FNSAVE, and a vector's overhang. */
export const BUFFER = memory.data(128, 16);

/** Raises #NM, and returns false, if CR0 has turned the x87 off. */
@inline export function available(): bool {
  if (!(load<u64>(CR0) & (CR0_EM | CR0_TS))) return true;
  raise(VECTOR_NM);
  return false;
}

/** Returns false if the instruction cannot run. */
export function start(): bool {
  if (!available() || raisePendingException()) return false;
  const control = controlWord();
  begin(LARGER_NAN | ((control & EXCEPTIONS) << MASK_SHIFT) | (((control >> 10) & 3) << ROUNDING_SHIFT));
  return true;
}

/** The bits of significand that precision control asks for. */
@inline export function precision(): i32 {
  const field = (controlWord() >> 8) & 3;
  return field == 0 ? 24 : field == 2 ? 53 : 64;
}

/** Notes where the instruction is, for the handler of an exception that it may leave pending. */
@inline export function record(i: Instruction): void {
  store<u64>(X87_LAST_IP, load<u64>(RIP) - i.length);
  store<u16>(X87_LAST_OPCODE, ((<u32>i.opcode & 7) << 8) | i.modrm);
  if (i.modrm < 0xc0) store<u64>(X87_LAST_OPERAND, effectiveAddress(i));
}

@inline export function unmasked(exceptions: u32): bool {
  return (Environment.flags & ~controlWord() & exceptions) != 0;
}

/**
 * Puts what was signalled into the status word. Returns whether the instruction takes effect: an unmasked
 * exception in its operands stops it.
 */
export function finish(i: Instruction): bool {
  record(i);
  let flags = Environment.flags;
  const stopped = unmasked(OPERAND_EXCEPTIONS);
  if (stopped && !(flags & STACK_FAULT)) flags &= OPERAND_EXCEPTIONS;
  setStatusBits(C1, flags | (unmasked(EXCEPTIONS) ? PENDING : 0));
  return !stopped;
}

/** The register that the low bits of ModRM name. */
@inline export function named(i: Instruction): u32 {
  return <u32>i.modrm & 7;
}

export function readBuffer(i: Instruction, length: u32, alignment: u32): void {
  const address = operandAddress(i, length, READ);
  checkAlignment(address, alignment);
  readBytes(address, BUFFER, length);
}

export function writeBuffer(i: Instruction, length: u32, alignment: u32): void {
  const address = operandAddress(i, length, WRITE);
  checkAlignment(address, alignment);
  writeBytes(address, BUFFER, length);
}

@inline export function loadTenBytes(at: usize): Extended {
  return extended(load<u16>(at, 8), load<u64>(at));
}

@inline export function storeTenBytes(at: usize, value: Extended): void {
  store<u64>(at, i64x2.extract_lane(value, 0));
  store<u16>(at, i16x8.extract_lane_u(value, 4), 8);
}
