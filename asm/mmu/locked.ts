// The one interface for locked instructions: those with a LOCK prefix, and XCHG with memory.
//
// The decoder gives each the handler `runLocked`. The form's own handler does the arithmetic, between `readLocked` and
// `writeLocked`. An operand within eight aligned bytes of plain memory is written by a compare-and-swap, and the
// instruction starts again if that fails. For any other operand, the other processors are stopped.
// asm/code/jit/integer/locked.ts translates the common cases.

import { FLAG_B, FLAG_OPERATION, RAX, RDX } from "../../src/abi/vp";
import { Instruction, NO_OPERAND } from "../cpu/decode/instruction";
import { formAt } from "../cpu/decode/table";
import { faulted } from "../cpu/state/fault";
import { activeTlb, mode, MODE_CAREFUL } from "../cpu/state/mode";
import { sizeMask } from "../cpu/state/registers";
import { isParallel } from "../hv/shared/processors";
import { resumeOthers, stopOthers } from "../hv/vp/presence";
import { probeWrite, readLinearForUpdate, writeLinear } from "./access";
import { addGuard, isGuarded, keepGuards, unlockPage } from "./guards";
import { fence, HostAddress } from "./host";
import { beginWrite } from "./physical";
import { lookUp, WRITE } from "./tlb";
import { currentAccessor, NOT_MEMORY, translate } from "./translate";

/** The handler that is running is that of a locked instruction. */
export let isLocking: bool = false;
/** Where the operand is, or zero if it is reached by plain accesses while the others are stopped. */
let operand: HostAddress = 0;
/** The eight aligned bytes around the operand, as they were read. */
let wordRead: u64 = 0;
let lostRace: bool = false;

/** Where an operand in one page can be written. It is zero after a fault, and if a device or a debugger must see the access. */
function plainOperand(address: u64, size: u32): HostAddress {
  if (mode() & MODE_CAREFUL) return 0;
  probeWrite(address, size);
  if (faulted()) return 0;
  let host = lookUp(activeTlb, address, size, WRITE);
  if (!host) host = translate(address, WRITE, currentAccessor());
  return host > NOT_MEMORY ? host : 0;
}

export function readLocked(address: u64, size: u32): u64 {
  operand = (<u32>address & 7) + size <= 8 ? plainOperand(address, size) : 0;
  if (faulted()) return 0;
  if (!operand) {
    stopOthers();
    fence();
    return readLinearForUpdate(address, size);
  }
  wordRead = atomic.load<u64>(operand & ~7);
  return (wordRead >> <u64>((operand & 7) << 3)) & sizeMask(size);
}

export function writeLocked(address: u64, size: u32, value: u64): void {
  if (!operand) {
    writeLinear(address, size, value);
    return fence();
  }
  const shift = <u64>((operand & 7) << 3);
  const word = (wordRead & ~(sizeMask(size) << shift)) | ((value & sizeMask(size)) << shift);
  const holdsLock = beginWrite(operand, size);
  lostRace = atomic.cmpxchg<u64>(operand & ~7, wordRead, word) != wordRead;
  if (holdsLock) unlockPage(operand);
}

/**
 * For LOCK CMPXCHG16B. Returns where its operand is, which no other processor writes until `releaseWide`. Or it returns
 * zero, and the instruction makes plain accesses, which no other processor can come between.
 */
export function holdWide(address: u64): HostAddress {
  fence();
  let host = isParallel ? plainOperand(address, 16) : 0;
  if (host && beginWrite(host, 16)) {
    // The guard may have been removed while this processor waited for the lock.
    if (isGuarded(host, 16)) return host;
    unlockPage(host);
  }
  if (!isParallel || faulted()) return 0;
  stopOthers();
  host = plainOperand(address, 16);
  if (!host) return 0;
  keepGuards(host);
  addGuard(host);
  return 0;
}

export function releaseWide(host: HostAddress): void {
  if (!host) return fence();
  keepGuards(host);
  unlockPage(host);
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
  return i.handler == runLocked.index;
}
