// Locked instructions, as WebAssembly's atomics. Those need alignment, so an operand without it goes to the interpreter.

import { RAX } from "../../../../src/abi/vp";
import { Instruction } from "../../../cpu/decode/instruction";
import { KIND_ADDED, KIND_DEC, KIND_INC, KIND_LOGIC, KIND_SUB, KIND_SUBTRACTED } from "../../../cpu/state/flags";
import { unsigned } from "../bytes";
import { constant, get, normalize, op, set, sized, tee, temporary, withConstant } from "../code";
import { bailIf } from "../exits";
import { beginLayer, flagSlot, setFlagResult, setFlags, setLayer } from "../flags";
import { locateAddress, pushLinearAddress, pushLocated } from "../memory";
import { operandValue } from "../operands";
import { getRegister, setRegister } from "../registers";
import { LAYER_CARRY } from "../runtime";
import { translateLockedWith } from "../translators";
import { inSlot, pushValue, ZERO } from "../value";
import * as w from "../wasm";
import { setAccumulatorAfterExchange } from "./arithmetic";
import { canLocateBitField, locateBitField } from "./bits";

/** The operand shares no window, so what `pushLocated` gives is its own address. */
function locateAligned(i: Instruction, isBitField: bool = false): void {
  if (isBitField && !i.isImmediate(i.second)) {
    locateBitField(i, true);
  } else {
    pushLinearAddress(i);
    locateAddress(i.size, true, false);
  }
  if (i.size == 1) return;
  pushLocated();
  withConstant(w.AND, i.size - 1);
  bailIf();
}

/** Pops the host address and the operands, and pushes what the memory held, zero-extended. */
function emitAtomic(opcode: u32, size: u32): void {
  op(w.ATOMIC_PREFIX);
  unsigned(opcode + (size == 4 ? 0 : size == 8 ? 1 : size + 1));
  unsigned(ctz(size));
  unsigned(0);
}

function combine(i: Instruction, opcode: u32, atomicOpcode: u32): bool {
  const size = <u32>i.size;
  const kind = opcode == w.ADD ? KIND_ADDED : opcode == w.SUB ? KIND_SUBTRACTED : KIND_LOGIC;
  locateAligned(i);
  const b = operandValue(i, i.second, size, flagSlot(size, 1));
  setFlags(kind, size, ZERO, kind == KIND_LOGIC ? ZERO : b);
  pushLocated();
  pushValue(b, size);
  emitAtomic(atomicOpcode, size);
  pushValue(b, size);
  sized(opcode, size);
  set(flagSlot(size, 0));
  setFlagResult(inSlot(flagSlot(size, 0)));
  return true;
}

function stepBy(i: Instruction, kind: u32, amount: i64): bool {
  const size = <u32>i.size;
  locateAligned(i);
  beginLayer(kind);
  pushLocated();
  constant(amount, size);
  emitAtomic(w.ATOMIC_ADD, size);
  withConstant(w.ADD, amount, size);
  set(flagSlot(size, 2));
  setLayer(kind, size, inSlot(flagSlot(size, 2)));
  return true;
}

function exchange(i: Instruction): bool {
  locateAligned(i);
  pushLocated();
  getRegister(i.second, i.size);
  emitAtomic(w.ATOMIC_EXCHANGE, i.size);
  setRegister(i.second, i.size);
  return true;
}

function exchangeAndAdd(i: Instruction): bool {
  const size = <u32>i.size;
  locateAligned(i);
  setFlags(KIND_ADDED, size, inSlot(flagSlot(size, 0)), inSlot(flagSlot(size, 1)));
  pushLocated();
  getRegister(i.second, size);
  emitAtomic(w.ATOMIC_ADD, size);
  tee(flagSlot(size, 1));
  getRegister(i.second, size);
  sized(w.ADD, size);
  set(flagSlot(size, 0));
  get(flagSlot(size, 1));
  setRegister(i.second, size);
  return true;
}

function compareAndExchange(i: Instruction): bool {
  const size = <u32>i.size;
  const expected = flagSlot(size, 0);
  const found = flagSlot(size, 1);
  const equal = temporary(4, 0);
  locateAligned(i);
  setFlags(KIND_SUB, size, inSlot(expected), inSlot(found));
  pushLocated();
  getRegister(RAX, size);
  normalize(size, false);
  tee(expected);
  getRegister(i.second, size);
  emitAtomic(w.ATOMIC_COMPARE_EXCHANGE, size);
  tee(found);
  get(expected);
  sized(w.EQ, size);
  set(equal);
  setAccumulatorAfterExchange(found, equal, size);
  return true;
}

function changeBit(i: Instruction, atomicOpcode: u32): bool {
  const size = <u32>i.size;
  if (!canLocateBitField(i)) return false;
  locateAligned(i, true);
  const bit = operandValue(i, i.second, size, temporary(size, 1));
  beginLayer(LAYER_CARRY);
  pushLocated();
  constant(atomicOpcode == w.ATOMIC_AND ? -2 : 1, size);
  pushValue(bit, size);
  sized(w.ROTL, size);
  emitAtomic(atomicOpcode, size);
  pushValue(bit, size);
  sized(w.SHR_U, size);
  set(flagSlot(size, 2));
  setLayer(LAYER_CARRY, size, inSlot(flagSlot(size, 2)));
  return true;
}

export function defineLockedTranslators(): void {
  translateLockedWith("add", (i: Instruction): bool => combine(i, w.ADD, w.ATOMIC_ADD));
  translateLockedWith("sub", (i: Instruction): bool => combine(i, w.SUB, w.ATOMIC_SUB));
  translateLockedWith("and", (i: Instruction): bool => combine(i, w.AND, w.ATOMIC_AND));
  translateLockedWith("or", (i: Instruction): bool => combine(i, w.OR, w.ATOMIC_OR));
  translateLockedWith("xor", (i: Instruction): bool => combine(i, w.XOR, w.ATOMIC_XOR));
  translateLockedWith("inc", (i: Instruction): bool => stepBy(i, KIND_INC, 1));
  translateLockedWith("dec", (i: Instruction): bool => stepBy(i, KIND_DEC, -1));
  translateLockedWith("xchg", exchange);
  translateLockedWith("xadd", exchangeAndAdd);
  translateLockedWith("cmpxchg", compareAndExchange);
  translateLockedWith("bts", (i: Instruction): bool => changeBit(i, w.ATOMIC_OR));
  translateLockedWith("btr", (i: Instruction): bool => changeBit(i, w.ATOMIC_AND));
  translateLockedWith("btc", (i: Instruction): bool => changeBit(i, w.ATOMIC_XOR));
}
