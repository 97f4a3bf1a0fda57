// Runs an instruction that no decoded block holds.

import { RIP } from "../../../src/abi/vp";
import { readPhysical } from "../../mmu/bus";
import { PAGE_OFFSET, PAGE_SIZE } from "../../mmu/host";
import { EXECUTE } from "../../mmu/tlb";
import { currentAccessor, NOT_MAPPED, NOT_MEMORY, translateOrFault } from "../../mmu/translate";
import { walkedAddress } from "../../mmu/walk";
import { decode } from "../decode/decoder";
import { Instruction, INSTRUCTION_SIZE, MAX_LENGTH } from "../decode/instruction";
import { handlerOf } from "../decode/table";
import { faulted, raiseGp } from "../state/fault";
import { codeSize } from "../state/mode";
import { CS, segmentBase, segmentLimit } from "../state/registers";

/** The linear address of RIP. */
@inline export function codeAddress(): u64 {
  return codeSize == 8 ? load<u64>(RIP) : <u64>(<u32>(segmentBase(CS) + load<u64>(RIP)));
}

const FETCHED = memory.data(64);
const DECODED = memory.data(INSTRUCTION_SIZE, 8);

function fetch(address: u64, buffer: usize, length: u32): void {
  const host = translateOrFault(address, EXECUTE, currentAccessor());
  if (host == NOT_MEMORY) readPhysical(walkedAddress, buffer, length);
  else if (host != NOT_MAPPED) memory.copy(buffer, host, length);
}

/** Fetches, decodes and runs the instruction at RIP, wherever its bytes lie. */
export function interpretOne(address: u64): void {
  const i = changetype<Instruction>(DECODED);
  const rip = load<u64>(RIP);
  if (codeSize != 8 && rip > <u64>segmentLimit(CS)) return raiseGp(0);
  const inPage = min<u32>(MAX_LENGTH, PAGE_SIZE - (<u32>address & PAGE_OFFSET));
  fetch(address, FETCHED, inPage);
  if (faulted()) return;
  if (!decode(i, FETCHED, inPage, codeSize)) {
    const next = address + inPage;
    fetch(codeSize == 8 ? next : <u64>(<u32>next), FETCHED + inPage, MAX_LENGTH - inPage);
    if (faulted()) return;
    decode(i, FETCHED, MAX_LENGTH, codeSize);
  }
  if (codeSize != 8 && rip + i.length - 1 > <u64>segmentLimit(CS)) return raiseGp(0);
  store<u64>(RIP, rip + i.length);
  call_indirect<void>(handlerOf(i), i);
  if (faulted()) store<u64>(RIP, rip);
}
