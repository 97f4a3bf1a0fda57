// How vector instructions reach their operands, and what stops them before they start.
import { CR0, CR4, UPPER_HALF, VECTOR_COUNT, VECTOR_SIZE, X87_REGISTERS, X87_STATUS, X87_TAGS, XMM } from "../../../src/abi/vp";
import { readBytes, writeBytes } from "../../mmu/access";
import { READ, WRITE } from "../../mmu/tlb";
import { IN_MEMORY, Instruction } from "../decode/instruction";
import { effectiveAddress, operandAddress, readMemory, writeMemory } from "../interpret/operands";
import { faulted, raise, raiseGp, raiseUd, VECTOR_NM } from "../state/fault";
import { codeSize, isAvxEnabled } from "../state/mode";
import { CR0_EM, CR0_TS, CR4_OSFXSR, FS, readRegister, segmentBase, writeRegister } from "../state/registers";
import { raisePendingException, TOP_MASK } from "../x87/status";
import { from64, low64, zeros } from "./lanes";

const BUFFER = memory.data(32, 16);

@inline export function isXmm(location: usize): bool {
  return location - XMM < <usize>(VECTOR_COUNT * VECTOR_SIZE);
}

@inline export function isMmx(location: usize): bool {
  return location - X87_REGISTERS < 0x80;
}

@inline export function usesMmx(i: Instruction): bool {
  return isMmx(i.first) || isMmx(i.second);
}

/** Raises #UD or #NM, and returns false, if the control registers do not let the instruction run. */
export function unitAvailable(usesSse: bool): bool {
  const cr0 = load<u64>(CR0);
  if (cr0 & CR0_EM || (usesSse && !(load<u64>(CR4) & CR4_OSFXSR))) raiseUd();
  else if (cr0 & CR0_TS) raise(VECTOR_NM);
  return !faulted();
}

export function avxAvailable(): bool {
  if (!isAvxEnabled()) raiseUd();
  else if (load<u64>(CR0) & CR0_TS) raise(VECTOR_NM);
  return !faulted();
}

/** As `unitAvailable`, for the registers that the instruction names. MMX also waits for the x87. */
@inline export function mayRun(i: Instruction): bool {
  if (i.isVex) return avxAvailable();
  return unitAvailable(isXmm(i.first) || isXmm(i.second)) && !(usesMmx(i) && raisePendingException());
}

/** The MMX registers are the x87's: using one makes them all valid and resets the top of the stack. */
export function takeOverX87(): void {
  store<u16>(X87_STATUS, load<u16>(X87_STATUS) & ~TOP_MASK);
  store<u8>(X87_TAGS, 0xff);
}

/** Alignment is checked before the segment's limit. */
export function vectorAddress(i: Instruction, size: u32, access: u32, aligned: bool): u64 {
  const base = codeSize == 8 && i.segment < FS ? 0 : segmentBase(i.segment);
  if (aligned && (base + effectiveAddress(i)) & (size - 1)) raiseGp(0);
  return operandAddress(i, size, access);
}

/** An XMM register is read whole. Anything else is zero-extended. */
export function readVector(i: Instruction, location: usize, size: u32, aligned: bool): v128 {
  if (isXmm(location)) return v128.load(location);
  if (isMmx(location)) return v128.load64_zero(location);
  if (location != IN_MEMORY) return from64(readRegister(location, size));
  if (size < 16) return from64(readMemory(i, size));
  readBytes(vectorAddress(i, 16, READ, aligned), BUFFER, 16);
  return v128.load(BUFFER);
}

/** Writes the first operand, unless the instruction has faulted. An XMM register is written whole. */
export function writeVector(i: Instruction, value: v128, aligned: bool): void {
  const location: usize = i.first;
  if (faulted()) return;
  if (isXmm(location)) {
    v128.store(location, value);
  } else if (isMmx(location)) {
    v128.store(location, i64x2.replace_lane(value, 1, 0xffff));
  } else if (location != IN_MEMORY) {
    writeRegister(location, i.size, low64(value));
  } else if (i.size < 16) {
    writeMemory(i, i.size, low64(value));
  } else {
    v128.store(BUFFER, value);
    writeBytes(vectorAddress(i, 16, WRITE, aligned), BUFFER, 16);
  }
}

/** The address of the second operand's bytes, of which there may be 32: those of its register, or a copy as `readVector` makes it. */
export function sourceBytes(i: Instruction, aligned: bool = false): usize {
  if (isXmm(i.second)) return i.second;
  if (i.secondSize == 32) readBytes(vectorAddress(i, 32, READ, aligned), BUFFER, 32);
  else v128.store(BUFFER, readVector(i, i.second, i.secondSize, aligned));
  return BUFFER;
}

/** As `writeVector`, for an instruction with a VEX prefix, which clears the upper half of a register. */
export function writeLowerHalf(i: Instruction, value: v128, aligned: bool = false): void {
  writeVector(i, value, aligned);
  if (isXmm(i.first) && !faulted()) v128.store(i.first, zeros(), UPPER_HALF);
}

/** Writes a first operand of 32 bytes, unless the instruction has faulted. */
export function writeHalves(i: Instruction, lower: v128, upper: v128, aligned: bool = false): void {
  if (faulted()) return;
  const target: usize = i.first == IN_MEMORY ? BUFFER : i.first;
  v128.store(target, lower);
  v128.store(target, upper, UPPER_HALF);
  if (target == BUFFER) writeBytes(vectorAddress(i, 32, WRITE, aligned), BUFFER, 32);
}
