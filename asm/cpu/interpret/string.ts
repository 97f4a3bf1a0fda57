// The string instructions. Repeated moves and stores go a page at a time.

import { BUDGET, RAX, RCX, RDI, RIP, RSI } from "../../../src/abi/vp";
import { readLinear, writeLinear } from "../../mmu/access";
import { HostAddress, PAGE_OFFSET, PAGE_SIZE, storeSized } from "../../mmu/host";
import { noteWrite } from "../../mmu/physical";
import { linearAddress } from "../../mmu/segment";
import { lookUp, READ, WRITE } from "../../mmu/tlb";
import { currentAccessor, NOT_MEMORY, translate } from "../../mmu/translate";
import { Handler, Instruction, PREFIX_REP, PREFIX_REPNE } from "../decode/instruction";
import { form } from "../decode/table";
import { faulted } from "../state/fault";
import { condition, CONDITION_EQUAL, DF, KIND_SUB, setFlagsFrom, systemFlags } from "../state/flags";
import { activeTlb, leaveBlock, mode, MODE_64, MODE_CAREFUL, MODE_FLAT } from "../state/mode";
import { ES, FS, readRegister, sizeMask, writeRegister } from "../state/registers";

/** The size of an element: bit 0 of the opcode is clear for bytes. */
@inline export function elementSize(i: Instruction): u32 {
  return i.opcode & 1 ? <u32>i.operandSize : 1;
}

@inline export function advance(i: Instruction, register: usize, bytes: u32): void {
  writeRegister(register, i.addressSize, load<u64>(register) + (systemFlags() & DF ? -(<i64>bytes) : <i64>bytes));
}

export function readElement(i: Instruction, segment: u32, register: usize): u64 {
  const size = elementSize(i);
  return readLinear(linearAddress(segment, readRegister(register, i.addressSize), size, READ), size);
}

export function storeElement(i: Instruction, value: u64): void {
  const size = elementSize(i);
  writeLinear(linearAddress(ES, readRegister(RDI, i.addressSize), size, WRITE), size, value);
  if (!faulted()) advance(i, RDI, size);
}

function moveOne(i: Instruction): void {
  storeElement(i, readElement(i, i.segment, RSI));
  if (!faulted()) advance(i, RSI, elementSize(i));
}

function storeOne(i: Instruction): void {
  storeElement(i, load<u64>(RAX));
}

function loadOne(i: Instruction): void {
  const value = readElement(i, i.segment, RSI);
  if (faulted()) return;
  writeRegister(RAX, elementSize(i), value);
  advance(i, RSI, elementSize(i));
}

function compareWithDestination(i: Instruction, value: u64): void {
  const other = readElement(i, ES, RDI);
  if (faulted()) return;
  setFlagsFrom(KIND_SUB, elementSize(i), value, other);
  advance(i, RDI, elementSize(i));
}

function compareOne(i: Instruction): void {
  compareWithDestination(i, readElement(i, i.segment, RSI));
  if (!faulted()) advance(i, RSI, elementSize(i));
}

function scanOne(i: Instruction): void {
  compareWithDestination(i, load<u64>(RAX));
}

/** Makes the instruction run again, after the run loop has had its turn. */
function restart(i: Instruction): void {
  store<u64>(RIP, load<u64>(RIP) - i.length);
  leaveBlock();
}

/** Charges the budget for some rounds, and says whether the instruction should go on. */
function goesOn(i: Instruction, rounds: u32, cost: u32): bool {
  const left = readRegister(RCX, i.addressSize) - rounds;
  writeRegister(RCX, i.addressSize, left);
  if (!left) return false;
  const budget = load<i32>(BUDGET) - <i32>cost;
  store<i32>(BUDGET, budget);
  if (budget > 0 && !(mode() & MODE_CAREFUL)) return true;
  restart(i);
  return false;
}

/** Calls `once` as often as the repeat prefix asks. With `compares`, ZF may end the repetition. */
export function repeat(i: Instruction, once: Handler, compares: bool = false): void {
  if (!(i.prefixes & (PREFIX_REP | PREFIX_REPNE))) return once(i);
  if (!readRegister(RCX, i.addressSize)) return;
  do {
    once(i);
    if (faulted()) return;
    if (compares && condition(CONDITION_EQUAL) != ((i.prefixes & PREFIX_REP) != 0)) {
      return writeRegister(RCX, i.addressSize, load<u64>(RCX) - 1);
    }
  } while (goesOn(i, 1, 1));
}

@inline function hostOf(address: u64, access: u32): HostAddress {
  const host = lookUp(activeTlb, address, 1, access);
  return host ? host : translate(address, access, currentAccessor());
}

/** How many whole elements lie between an address and the end of its page that the string moves towards. */
@inline function elementsInPage(address: u64, size: u32, down: bool): u32 {
  const offset = <u32>address & PAGE_OFFSET;
  if (!down) return (PAGE_SIZE - offset) >> ctz(size);
  return offset + size > PAGE_SIZE ? 0 : (offset >> ctz(size)) + 1;
}

/** Up to this many bytes are copied or filled inline, because `memory.copy` and `memory.fill` call out of WebAssembly. */
const SHORT: u32 = 256;

/** For each size of element, what to multiply one by to fill eight bytes. */
const SPREADS = memory.data<u64>([0, 0x0101_0101_0101_0101, 0x0001_0001_0001_0001, 0, 0x1_0000_0001, 0, 0, 0, 1]);

@inline function fillHost(host: HostAddress, bytes: u32, size: u32, value: u64): void {
  const pattern = (value & sizeMask(size)) * load<u64>(size << 3, SPREADS);
  if (bytes > SHORT && pattern == rotl<u64>(pattern, 8)) return memory.fill(host, <u8>value, bytes);
  if (bytes < 8) {
    for (let done: u32 = 0; done < bytes; done += size) storeSized(host + done, size, value);
    return;
  }
  for (let done: u32 = 0; done < bytes - 8; done += 8) store<u64>(host + done, pattern);
  store<u64>(host + bytes - 8, pattern);
}

/** Copies between ranges that do not overlap. */
@inline function copyHost(to: HostAddress, from: HostAddress, bytes: u32): void {
  if (bytes < 16 || bytes > SHORT) return memory.copy(to, from, bytes);
  for (let done: u32 = 0; done < bytes - 16; done += 16) v128.store(to + done, v128.load(from + done));
  v128.store(to + bytes - 16, v128.load(from + bytes - 16));
}

/** Does all of the work in the commonest case: a short string in 64-bit code that goes upwards, and that the TLB has. */
@inline function transferAtOnce(i: Instruction, moves: bool): bool {
  const elements = load<u64>(RCX);
  if (elements - 1 >= <u64>SHORT || i.addressSize != 8 || systemFlags() & DF) return false;
  const bytes = <u32>elements * elementSize(i);
  const to = lookUp(activeTlb, load<u64>(RDI), bytes, WRITE);
  if (!to) return false;
  if (moves) {
    const from = lookUp(activeTlb, load<u64>(RSI), bytes, READ);
    if (!from || to - from < bytes || from - to < bytes) return false;
    copyHost(to, from, bytes);
    store<u64>(RSI, load<u64>(RSI) + bytes);
  } else {
    fillHost(to, bytes, elementSize(i), load<u64>(RAX));
  }
  store<u64>(RDI, load<u64>(RDI) + bytes);
  store<u64>(RCX, 0);
  return true;
}

/** Moves or stores the elements that lie in plain memory before a page ends, and returns how many. */
function transferInPage(i: Instruction, moves: bool): u32 {
  const size = elementSize(i);
  const down = (systemFlags() & DF) != 0;
  const destination = readRegister(RDI, i.addressSize);
  const source = readRegister(RSI, i.addressSize);
  let elements = <u32>min<u64>(readRegister(RCX, i.addressSize), elementsInPage(destination, size, down));
  if (moves) elements = min<u32>(elements, elementsInPage(source, size, down));
  if (!elements) return 0;
  const from = moves ? hostOf(source, READ) : 0;
  if (moves && from <= NOT_MEMORY) return 0;
  const to = hostOf(destination, WRITE);
  if (to <= NOT_MEMORY) return 0;
  // Elements that are read after they were written repeat a pattern, which a block copy would not.
  const lead = down ? from - to : to - from;
  if (moves && lead < elements * size) elements = lead >> ctz(size);
  if (!elements) return 0;

  const bytes = elements * size;
  const back = down ? bytes - size : 0;
  noteWrite(to - back, bytes);
  if (!moves) fillHost(to - back, bytes, size, load<u64>(RAX));
  else if (-lead < bytes) memory.copy(to - back, from - back, bytes);
  else copyHost(to - back, from - back, bytes);
  advance(i, RDI, bytes);
  if (moves) advance(i, RSI, bytes);
  return elements;
}

function transferByPages(i: Instruction, moves: bool): void {
  const once = moves ? moveOne : storeOne;
  const unsegmented = (mode() & (MODE_64 | MODE_FLAT)) != 0 && !(mode() & MODE_CAREFUL) && i.segment < FS;
  if (!unsegmented || !(i.prefixes & (PREFIX_REP | PREFIX_REPNE))) return repeat(i, once);
  if (!readRegister(RCX, i.addressSize)) return;
  let elements: u32;
  do {
    elements = transferInPage(i, moves);
    if (elements) continue;
    once(i);
    if (faulted()) return;
    elements = 1;
  } while (goesOn(i, elements, 4 + ((elements * elementSize(i)) >> 5)));
}

@inline function transfer(i: Instruction, moves: bool): void {
  if (!(i.prefixes & (PREFIX_REP | PREFIX_REPNE)) || i.segment >= FS || !transferAtOnce(i, moves)) transferByPages(i, moves);
}

function defineString(byteOpcode: string, wordOpcode: string, mnemonic: string, handler: Handler): void {
  form(byteOpcode, `${mnemonic}b`, "", handler);
  form(wordOpcode, mnemonic, "", handler);
}

export function defineStringForms(): void {
  defineString("A4", "A5", "movs", (i: Instruction): void => transfer(i, true));
  defineString("A6", "A7", "cmps", (i: Instruction): void => repeat(i, compareOne, true));
  defineString("AA", "AB", "stos", (i: Instruction): void => transfer(i, false));
  defineString("AC", "AD", "lods", (i: Instruction): void => repeat(i, loadOne));
  defineString("AE", "AF", "scas", (i: Instruction): void => repeat(i, scanOne, true));
}
