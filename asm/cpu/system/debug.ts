// The instructions that read and write the debug registers. watch.ts acts on what the registers hold.

import { DEBUG_ADDRESSES, DR6, DR7 } from "../../../src/abi/vp";
import { serialise } from "../../code/drop";
import { Instruction } from "../decode/instruction";
import { form } from "../decode/table";
import { readOperand, writeFirst } from "../interpret/operands";
import { raise, VECTOR_DB } from "../state/fault";
import { RF } from "../state/flags";
import { updateMode } from "../state/mode";
import { CR4_DE, cr4Has, defines, permits, requireKernel } from "./privilege";
import { DR6_BREAKPOINTS, DR6_GENERAL_DETECT, DR6_SINGLE_STEP, DR6_TASK_SWITCH, DR7_GENERAL_DETECT, reportDebugCauses } from "./watch";

export const DR6_FIXED: u32 = 0xffff_0ff0;
const DR6_WRITABLE: u32 = DR6_BREAKPOINTS | DR6_GENERAL_DETECT | DR6_SINGLE_STEP | DR6_TASK_SWITCH;

export const DR7_FIXED: u32 = 0x400;
const DR7_WRITABLE: u32 = 0xffff_23ff;

/** Where the register that an instruction names is kept, or zero after a fault. DR4 and DR5 are aliases. */
function debugRegister(i: Instruction): usize {
  const number = i.regField;
  if (!defines(number < 8 && !((number & 6) == 4 && cr4Has(CR4_DE)))) return 0;
  if (load<u32>(DR7) & DR7_GENERAL_DETECT) {
    reportDebugCauses(DR6_GENERAL_DETECT);
    raise(VECTOR_DB, RF);
    return 0;
  }
  if (!requireKernel()) return 0;
  return number < 4 ? DEBUG_ADDRESSES + number * 8 : number & 1 ? DR7 : DR6;
}

function moveFromDebug(i: Instruction): void {
  const register = debugRegister(i);
  if (register) writeFirst(i, load<u64>(register));
}

function moveToDebug(i: Instruction): void {
  const register = debugRegister(i);
  const value = readOperand(i, i.second, i.size);
  if (!register) return;
  serialise();
  if (register != DR6 && register != DR7) return store<u64>(register, value);
  if (!permits(value >> 32 == 0)) return;
  store<u64>(register, register == DR6 ? (<u32>value & DR6_WRITABLE) | DR6_FIXED : (<u32>value & DR7_WRITABLE) | DR7_FIXED);
  updateMode();
}

export function defineDebugForms(): void {
  form("0F 21", "mov", "Rd Dd", moveFromDebug, "i64 system");
  form("0F 21", "mov", "Rq Dq", moveFromDebug, "o64 system");
  form("0F 23", "mov", "Dd Rd", moveToDebug, "i64 system");
  form("0F 23", "mov", "Dq Rq", moveToDebug, "o64 system");
}
