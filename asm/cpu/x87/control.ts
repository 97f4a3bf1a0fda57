// The instructions that manage the x87 itself. The selectors of the last instruction and operand are not kept,
// and are stored as zero, as on Intel's processors since Haswell.
import { CR0, RAX, X87_LAST_IP, X87_LAST_OPCODE, X87_LAST_OPERAND, X87_REGISTERS, X87_TAGS } from "../../../src/abi/vp";
import { Instruction } from "../decode/instruction";
import { form } from "../decode/table";
import { readMemory, writeFirst } from "../interpret/operands";
import { EXCEPTIONS } from "../softfloat/environment";
import { faulted, raise, VECTOR_NM } from "../state/fault";
import { usesDescriptors } from "../state/mode";
import { CR0_MP, CR0_TS, sizeMask } from "../state/registers";
import { available, BUFFER, loadTenBytes, readBuffer, start, storeTenBytes, writeBuffer } from "./execution";
import { contents, physical } from "./stack";
import {
  controlWord, INITIAL_CONTROL, loadControlAndStatus, PENDING, raisePendingException, setStatusBits, STACK_FAULT, statusWord,
} from "./status";

const TAG_VALID: u32 = 0;
const TAG_ZERO: u32 = 1;
const TAG_SPECIAL: u32 = 2;
const TAG_EMPTY: u32 = 3;

/** An environment is seven fields, each of 2 or 4 bytes. */
const FIELDS: u32 = 7;
/** The upper half of a 4-byte field that has only 16 bits. */
const RESERVED: u32 = 0xffff0000;

function initializeUnit(): void {
  loadControlAndStatus(INITIAL_CONTROL, 0);
  store<u8>(X87_TAGS, 0);
  store<u16>(X87_LAST_OPCODE, 0);
  store<u64>(X87_LAST_IP, 0);
  store<u64>(X87_LAST_OPERAND, 0);
}

function tagOf(register: u32): u32 {
  if (!(<u32>load<u8>(X87_TAGS) & (1 << register))) return TAG_EMPTY;
  const bits = load<i64>(register << 4, X87_REGISTERS);
  const exponent = load<u16>(register << 4, X87_REGISTERS + 8) & 0x7fff;
  if (exponent == 0) return bits == 0 ? TAG_ZERO : TAG_SPECIAL;
  return exponent == 0x7fff || bits >= 0 ? TAG_SPECIAL : TAG_VALID;
}

/** Fields are written in order, so a small one may overrun into the next. */
@inline function putField(size: u32, index: u32, value: u32): void {
  store<u32>(BUFFER + size * index, value);
}

@inline function field(size: u32, index: u32): u32 {
  return load<u32>(BUFFER + size * index) & <u32>sizeMask(size);
}

function encodeEnvironment(size: u32): void {
  let tags: u32 = 0;
  for (let register: u32 = 0; register < 8; register++) tags |= tagOf(register) << (2 * register);
  const ip = load<u32>(X87_LAST_IP);
  const operand = load<u32>(X87_LAST_OPERAND);
  const opcode = <u32>load<u16>(X87_LAST_OPCODE);
  const real = !usesDescriptors();
  putField(size, 0, RESERVED | controlWord());
  putField(size, 1, RESERVED | statusWord());
  putField(size, 2, RESERVED | tags);
  putField(size, 3, real ? RESERVED | ip : ip);
  putField(size, 4, real ? ((ip >> 16) << 12) | opcode : opcode << 16);
  putField(size, 5, real ? RESERVED | operand : operand);
  putField(size, 6, real ? (operand >> 16) << 12 : RESERVED);
}

/** In real mode, the upper bits of an address are in the field after it. */
function decodeAddress(size: u32, index: u32): u32 {
  return usesDescriptors() ? field(size, index) : (field(size, index) & 0xffff) | ((field(size, index + 1) >> 12) << 16);
}

function decodeEnvironment(size: u32): void {
  loadControlAndStatus(field(size, 0), field(size, 1));
  let used: u32 = 0;
  for (let register: u32 = 0; register < 8; register++) used |= u32(((field(size, 2) >> (2 * register)) & 3) != TAG_EMPTY) << register;
  store<u8>(X87_TAGS, used);
  store<u64>(X87_LAST_IP, decodeAddress(size, 3));
  store<u16>(X87_LAST_OPCODE, (field(size, 4) >> (usesDescriptors() ? 16 : 0)) & 0x7ff);
  store<u64>(X87_LAST_OPERAND, decodeAddress(size, 5));
}

/** FNSTENV, and FNSAVE, whose opcode has bit 2 set. */
function saveState(i: Instruction): void {
  if (!available()) return;
  const size = min<u32>(i.operandSize, 4);
  const withRegisters = (i.opcode & 4) != 0;
  encodeEnvironment(size);
  for (let n: u32 = 0; n < 8; n++) storeTenBytes(BUFFER + FIELDS * size + 10 * n, contents(n));
  writeBuffer(i, FIELDS * size + (withRegisters ? 80 : 0), size);
  if (faulted()) return;
  if (withRegisters) initializeUnit();
  else loadControlAndStatus(controlWord() | EXCEPTIONS, statusWord());
}

/** FLDENV, and FRSTOR, whose opcode has bit 2 set. */
function restoreState(i: Instruction): void {
  if (!start()) return;
  const size = min<u32>(i.operandSize, 4);
  const registers: u32 = i.opcode & 4 ? 8 : 0;
  readBuffer(i, FIELDS * size + 10 * registers, size);
  if (faulted()) return;
  decodeEnvironment(size);
  for (let n: u32 = 0; n < registers; n++) v128.store(physical(n) << 4, loadTenBytes(BUFFER + FIELDS * size + 10 * n), X87_REGISTERS);
}

function loadControl(i: Instruction): void {
  if (!start()) return;
  const control = <u32>readMemory(i, 2);
  if (!faulted()) loadControlAndStatus(control, statusWord());
}

function storeControl(i: Instruction): void {
  if (available()) writeFirst(i, controlWord());
}

function storeStatus(i: Instruction): void {
  if (available()) writeFirst(i, statusWord());
}

function copyStatusToAx(_: Instruction): void {
  if (available()) store<u16>(RAX, statusWord());
}

function clearExceptions(_: Instruction): void {
  if (available()) setStatusBits(EXCEPTIONS | STACK_FAULT | PENDING, 0);
}

function initialize(_: Instruction): void {
  if (available()) initializeUnit();
}

function wait(_: Instruction): void {
  if ((load<u64>(CR0) & (CR0_MP | CR0_TS)) == (CR0_MP | CR0_TS)) raise(VECTOR_NM);
  else raisePendingException();
}

/** Instructions of the 8087 and the 80287. */
function ignore(_: Instruction): void {
  available();
}

export function defineControl(): void {
  form("9B", "wait", "", wait);
  form("DB E3", "fninit", "", initialize);
  form("DB E2", "fnclex", "", clearExceptions);
  form("D9 /5", "fldcw", "Mw", loadControl);
  form("D9 /7", "fnstcw", "Mw", storeControl);
  form("DD /7", "fnstsw", "Mw", storeStatus);
  form("DF E0", "fnstsw", "(AX)", copyStatusToAx);
  form("D9 /4", "fldenv", "M", restoreState);
  form("D9 /6", "fnstenv", "M", saveState);
  form("DD /4", "frstor", "M", restoreState);
  form("DD /6", "fnsave", "M", saveState);
  form("DB E0", "fneni", "", ignore);
  form("DB E1", "fndisi", "", ignore);
  form("DB E4", "fnsetpm", "", ignore);
}
