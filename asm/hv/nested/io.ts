// A child's accesses to addresses that are not its memory. Its local APIC and its doorbells are the hypervisor's, and all else is
// its parent's.

import { ATTENTION_CHILDREN } from "../../../src/abi/mailbox";
import { NESTED_AREA } from "../../../src/abi/memory";
import {
  ACCESS_EXECUTE, ACCESS_READ, ACCESS_WRITE, AREA_DOORBELL_END, AREA_DOORBELLS, AREA_RUNG, DOORBELL_ADDRESS, DOORBELL_ANY_VALUE,
  DOORBELL_FLAGS, DOORBELL_RINGER, DOORBELL_RUNG, DOORBELL_SIZE, DOORBELL_SIZE_BITS, DOORBELL_VALUE,
} from "../../../src/abi/nested";
import { faulted } from "../../cpu/state/fault";
import { endSlice } from "../../cpu/state/slice";
import { child } from "../shared/guest";
import { callAttention, vpIndex } from "../shared/processors";
import { isApicAddress, readApicPage, writeApicPage } from "../vp/apic-registers";
import { AT_LINEAR_ADDRESS, interceptMemory, NO_LINEAR_ADDRESS } from "./intercepts";

function isRungBy(doorbell: usize, size: u32, value: u64): bool {
  const flags = load<u32>(doorbell, DOORBELL_FLAGS);
  const sizeCode = flags & DOORBELL_SIZE_BITS;
  if (sizeCode && size != 1 << (sizeCode - 1)) return false;
  return (flags & <u32>DOORBELL_ANY_VALUE) != 0 || load<u64>(doorbell, DOORBELL_VALUE) == value;
}

/** The doorbell that a write rings, or with a size of zero, any at the address. Zero if there is none. */
function findDoorbell(gpa: u64, size: u32, value: u64): usize {
  const area = <usize>load<u32>(NESTED_AREA);
  const end = area + AREA_DOORBELLS + load<u32>(area, AREA_DOORBELL_END) * DOORBELL_SIZE;
  for (let doorbell = area + AREA_DOORBELLS; doorbell < end; doorbell += DOORBELL_SIZE) {
    if (load<u32>(doorbell, DOORBELL_RINGER) != child || load<u64>(doorbell, DOORBELL_ADDRESS) != gpa) continue;
    if (!size || isRungBy(doorbell, size, value)) return doorbell;
  }
  return 0;
}

/** Returns false if the access may go on to `readForChild` or `writeForChild`. */
export function interceptsChildAddress(gpa: u64, access: u32, linear: u64): bool {
  if (access != ACCESS_EXECUTE && isApicAddress(gpa)) return false;
  if (access == ACCESS_WRITE && findDoorbell(gpa, 0, 0)) return false;
  interceptMemory(gpa, access, AT_LINEAR_ADDRESS, linear);
  return true;
}

export function readForChild(gpa: u64): u64 {
  if (isApicAddress(gpa)) return readApicPage(<u32>gpa & 0xfff);
  interceptMemory(gpa, ACCESS_READ, NO_LINEAR_ADDRESS, 0);
  return 0;
}

export function writeForChild(gpa: u64, size: u32, value: u64): void {
  if (faulted()) return;
  if (isApicAddress(gpa)) return writeApicPage(<u32>gpa & 0xfff, <u32>value);
  const doorbell = findDoorbell(gpa, size, value);
  if (!doorbell) return interceptMemory(gpa, ACCESS_WRITE, NO_LINEAR_ADDRESS, 0);
  atomic.store<u32>(doorbell, 1, DOORBELL_RUNG);
  atomic.store<u32>(load<u32>(NESTED_AREA), 1, AREA_RUNG);
  callAttention(vpIndex, ATTENTION_CHILDREN);
  endSlice();
}
