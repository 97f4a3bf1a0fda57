// The operands of integer instructions.

import { IN_MEMORY, Instruction } from "../../cpu/decode/instruction";
import { constant, set, tee } from "./code";
import { loadLocated, locateOperand, pushLocated, storeLocated } from "./memory";
import { cachedSlot, getRegister, isHighByte, setRegister, slotOf } from "./registers";
import { constantValue, inSlot, Value } from "./value";

/** Pushes an operand as the type for the size. A memory operand may bail. */
export function pushOperand(i: Instruction, location: usize, size: u32): void {
  if (i.isImmediate(location)) return constant(i.immediate, size);
  if (location != IN_MEMORY) return getRegister(location, size);
  locateOperand(i, size, false);
  loadLocated();
}

/** An operand as a Value. One that is no constant and no register's slot is put in `spare`. */
export function operandValue(i: Instruction, location: usize, size: u32, spare: u32): Value {
  if (i.isImmediate(location)) return constantValue(i.immediate);
  if (location != IN_MEMORY && !isHighByte(location)) return inSlot(cachedSlot(location));
  pushOperand(i, location, size);
  set(spare);
  return inSlot(spare);
}

// A read-modify-write of the first operand goes: `locateTarget`, which may bail; `beginUpdate`; any number
// of `pushTarget`; and `endUpdate` with the result on the stack.

export function locateTarget(i: Instruction): void {
  if (i.first == IN_MEMORY) locateOperand(i, i.size, true, false);
}

export function beginUpdate(i: Instruction): void {
  if (i.first == IN_MEMORY) pushLocated();
}

export function pushTarget(i: Instruction): void {
  if (i.first == IN_MEMORY) loadLocated();
  else getRegister(i.first, i.size);
}

export function endUpdate(i: Instruction): void {
  if (i.first == IN_MEMORY) storeLocated();
  else setRegister(i.first, i.size);
}

/** As `endUpdate`, and returns the result: in its register, or else in `spare`. */
export function endUpdateKeeping(i: Instruction, spare: u32): Value {
  const inRegister = i.first != IN_MEMORY && !isHighByte(i.first);
  if (!inRegister) tee(spare);
  endUpdate(i);
  return inSlot(inRegister ? slotOf(i.first) : spare);
}

/** For a first operand that is only written: this, which may bail, then the value, then `endUpdate`. */
export function beginWrite(i: Instruction): void {
  if (i.first != IN_MEMORY) return;
  locateOperand(i, i.size, true);
  pushLocated();
}
