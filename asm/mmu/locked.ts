// The one interface for locked instructions: those with a LOCK prefix, and XCHG with memory.
//
// The decoder gives each the handler `runLocked`. The form's own handler does the arithmetic, between `readLocked` and
// `writeLocked`. Each aligned word of the operand is written by a compare-and-swap, and the instruction starts again if
// that fails. For an operand in two words, or one that is not plain memory, the other processors are stopped.
// asm/code/jit/integer/locked.ts translates the common cases.

import { FLAG_B, FLAG_OPERATION, RAX, RDX } from "../../src/abi/vp";
import { Instruction, NO_OPERAND } from "../cpu/decode/instruction";
import { formAt, handlerOf } from "../cpu/decode/table";
import { faulted } from "../cpu/state/fault";
import { activeTlb, longModeActive, mode, MODE_CAREFUL } from "../cpu/state/mode";
import { sizeMask } from "../cpu/state/registers";
import { watchAccess } from "../cpu/system/watch";
import { isParallel } from "../hv/shared/processors";
import { resumeOthers, stopOthers } from "../hv/vp/presence";
import { checkAlignment, probeWrite, readBytes, readLinearForUpdate, writeBytes, writeLinear } from "./access";
import { addGuard, isExclusive, keepGuards, unlockPage } from "./guards";
import { fence, HostAddress } from "./host";
import { beginWrite } from "./physical";
import { lookUp, WRITE } from "./tlb";
import { currentAccessor, NOT_MEMORY, translate } from "./translate";

/** The handler that is running is that of a locked instruction. */
export let isLocking: bool = false;
/** Where the operand starts, or zero if it is reached by plain accesses while the others are stopped. */
let operand: HostAddress = 0;
/** The aligned word in which the operand ends, or zero if that is the one in which it starts. */
let secondWord: HostAddress = 0;
let valueRead: u64 = 0;
let lostRace: bool = false;

const PAIR = memory.data(16, 16);

/** Raises the fault that the instruction would, and lets the debug registers see the access. */
function checkOperand(address: u64, size: u32): void {
  checkAlignment(address, size);
  probeWrite(address, size);
  if (!faulted() && mode() & MODE_CAREFUL) watchAccess(address, size, true);
}

/** Where a byte that `checkOperand` has passed can be written. It is zero if a device or a debugger must see the access. */
function plainMemory(address: u64): HostAddress {
  let host = lookUp(activeTlb, address, 1, WRITE);
  if (!host) host = translate(address, WRITE, currentAccessor());
  return host > NOT_MEMORY ? host : 0;
}

/** Changes the bits of a mask in an aligned word, unless they have changed since they were read. */
function replaceBits(word: HostAddress, mask: u64, before: u64, after: u64): bool {
  for (let found = atomic.load<u64>(word); !((found ^ before) & mask);) {
    const expected = found;
    found = atomic.cmpxchg<u64>(word, expected, (expected & ~mask) | (after & mask));
    if (found == expected) return true;
  }
  return false;
}

/**
 * As `replaceBits`, for two words, which each have a lane of the vectors. The other processors must be stopped. A device takes
 * at most one word at a time, so if it has changed the second, the first is put back.
 */
function replaceWords(first: HostAddress, second: HostAddress, masks: v128, before: v128, after: v128): bool {
  const mask = i64x2.extract_lane(masks, 0);
  if (!replaceBits(first, mask, i64x2.extract_lane(before, 0), i64x2.extract_lane(after, 0))) return false;
  if (replaceBits(second, i64x2.extract_lane(masks, 1), i64x2.extract_lane(before, 1), i64x2.extract_lane(after, 1))) return true;
  replaceBits(first, mask, i64x2.extract_lane(after, 0), i64x2.extract_lane(before, 0));
  return false;
}

/** For a write while the other processors are stopped, which needs no lock and leaves the page's guards in place. */
function noteLoneWrite(host: HostAddress, length: u32): void {
  if (beginWrite(host, length)) unlockPage(host);
}

/** How many bits of its first word come before the operand. */
@inline function operandShift(): u64 {
  return <u64>((operand & 7) << 3);
}

/** Where the bytes of a value lie in the two words of a split operand. */
@inline function spread(value: u64): v128 {
  return i64x2.replace_lane(i64x2.splat(value << operandShift()), 1, value >> (64 - operandShift()));
}

export function readLocked(address: u64, size: u32): u64 {
  const isSplit = (<u32>address & 7) + size > 8;
  if (isSplit) stopOthers();
  checkOperand(address, size);
  if (faulted()) return 0;
  operand = plainMemory(address);
  const next = (address | 7) + 1;
  secondWord = isSplit ? plainMemory(longModeActive() ? next : <u64>(<u32>next)) : 0;
  if (!operand || (isSplit && !secondWord)) {
    operand = 0;
    stopOthers();
    fence();
    return readLinearForUpdate(address, size);
  }
  valueRead = atomic.load<u64>(operand & ~7) >> operandShift();
  if (isSplit) valueRead |= atomic.load<u64>(secondWord) << (64 - operandShift());
  return valueRead & sizeMask(size);
}

export function writeLocked(address: u64, size: u32, value: u64): void {
  if (!operand) {
    writeLinear(address, size, value);
    fence();
  } else if (secondWord) {
    const firstLength = 8 - (<u32>operand & 7);
    noteLoneWrite(operand, firstLength);
    noteLoneWrite(secondWord, size - firstLength);
    lostRace = !replaceWords(operand & ~7, secondWord, spread(sizeMask(size)), spread(valueRead), spread(value));
  } else {
    const shift = operandShift();
    const holdsLock = beginWrite(operand, size);
    lostRace = !replaceBits(operand & ~7, sizeMask(size) << shift, valueRead << shift, value << shift);
    if (holdsLock) unlockPage(operand);
  }
}

@inline function areEqual(a: v128, b: v128): bool {
  return !v128.any_true(v128.xor(a, b));
}

function exchangePlainly(address: u64, expected: v128, replacement: v128): v128 {
  probeWrite(address, 16);
  readBytes(address, PAIR, 16);
  const found = v128.load(PAIR);
  if (areEqual(found, expected)) v128.store(PAIR, replacement);
  writeBytes(address, PAIR, 16);
  return found;
}

/** The accesses of CMPXCHG16B, with or without LOCK. Returns what the operand held, unless it faults. */
export function exchangeWide(address: u64, expected: v128, replacement: v128): v128 {
  if (!isLocking) return exchangePlainly(address, expected, replacement);
  checkOperand(address, 16);
  if (faulted()) return expected;
  let host = isParallel ? plainMemory(address) : 0;
  if (host && beginWrite(host, 16)) {
    // The guard may have been removed while this processor waited for the lock.
    if (isExclusive(host)) {
      const found = v128.load(host);
      if (areEqual(found, expected)) v128.store(host, replacement);
      keepGuards(host);
      unlockPage(host);
      return found;
    }
    unlockPage(host);
  }
  stopOthers();
  fence();
  host = plainMemory(address);
  if (!host) {
    const found = exchangePlainly(address, expected, replacement);
    fence();
    return found;
  }
  if (isParallel) {
    keepGuards(host);
    addGuard(host);
  }
  noteLoneWrite(host, 16);
  const found = v128.load(host);
  if (areEqual(found, expected)) lostRace = !replaceWords(host, host + 8, i64x2.splat(-1), found, replacement);
  return found;
}

/** The handler of every locked instruction. Such an instruction changes at most the flags, RAX, RDX and its second operand. */
export function runLocked(i: Instruction): void {
  const flags = v128.load(FLAG_OPERATION);
  const moreFlags = v128.load(FLAG_B);
  const rax = load<u64>(RAX);
  const rdx = load<u64>(RDX);
  const second = load<u64>(i.second & ~7);
  isLocking = true;
  while (true) {
    lostRace = false;
    call_indirect<void>(formAt(i.form).handler, i);
    if (!lostRace) break;
    v128.store(FLAG_OPERATION, flags);
    v128.store(FLAG_B, moreFlags);
    store<u64>(RAX, rax);
    store<u64>(RDX, rdx);
    if (i.second > NO_OPERAND) store<u64>(i.second & ~7, second);
  }
  isLocking = false;
  resumeOthers();
}

@inline export function isLocked(i: Instruction): bool {
  return handlerOf(i) == runLocked.index;
}
