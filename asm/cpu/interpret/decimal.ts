// Decimal adjustment, which exists only outside 64-bit mode.

import { RAX } from "../../../src/abi/vp";
import { Instruction } from "../decode/instruction";
import { form } from "../decode/table";
import { raise, VECTOR_DE } from "../state/fault";
import { AF, arithmeticFlags, carry, CF, resultFlags, setArithmeticFlags, setLogicFlags } from "../state/flags";

function lowDigitOverflowed(): bool {
  return (load<u8>(RAX) & 15) > 9 || (arithmeticFlags() & AF) != 0;
}

/** DAA and DAS, by the sign of `direction`. */
function adjustPacked(direction: i32): void {
  const before = <i32>load<u8>(RAX);
  let value = before;
  let flags: u32 = 0;
  if (lowDigitOverflowed()) {
    value += 6 * direction;
    flags = value & ~0xff ? AF | CF : AF;
  }
  if (before > 0x99 || carry()) {
    value += 0x60 * direction;
    flags |= CF;
  }
  store<u8>(RAX, value);
  setArithmeticFlags(flags | resultFlags(value, 1));
}

/** AAA and AAS. */
function adjustUnpacked(direction: i32): void {
  const adjusts = lowDigitOverflowed();
  const value = (<i32>load<u16>(RAX) + (adjusts ? 0x106 * direction : 0)) & 0xff0f;
  store<u16>(RAX, value);
  setArithmeticFlags((adjusts ? AF | CF : 0) | resultFlags(value, 1));
}

function setAccumulator(high: u32, low: u32): void {
  store<u16>(RAX, (high << 8) | (low & 0xff));
  setLogicFlags(1, low);
}

function splitDigits(i: Instruction): void {
  const base = <u32>i.immediate;
  if (!base) raise(VECTOR_DE);
  else setAccumulator(<u32>load<u8>(RAX) / base, <u32>load<u8>(RAX) % base);
}

function joinDigits(i: Instruction): void {
  setAccumulator(0, <u32>load<u8>(RAX) + <u32>load<u8>(RAX + 1) * <u32>i.immediate);
}

export function defineDecimalForms(): void {
  form("27", "daa", "", (_: Instruction): void => adjustPacked(1), "i64 undef=O");
  form("2F", "das", "", (_: Instruction): void => adjustPacked(-1), "i64 undef=O");
  form("37", "aaa", "", (_: Instruction): void => adjustUnpacked(1), "i64 undef=OSZP");
  form("3F", "aas", "", (_: Instruction): void => adjustUnpacked(-1), "i64 undef=OSZP");
  form("D4", "aam", "Ib", splitDigits, "i64 undef=OAC");
  form("D5", "aad", "Ib", joinDigits, "i64 undef=OAC");
  form("D6", "salc", "", (_: Instruction): void => store<u8>(RAX, -carry()), "i64");
}
