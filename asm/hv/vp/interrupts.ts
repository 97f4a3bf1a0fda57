// Taking an interrupt from the local APIC, and ending it. Both steps also involve the SynIC, and an EOI may involve
// the I/O APIC.

import { APIC_DELIVERABLE, APIC_IRR, APIC_ISR, APIC_SVR, APIC_TMR, COUNT_INTERRUPTS } from "../../../src/abi/hv-vp";
import { count } from "../../cpu/state/registers";
import { reportEndOfInterrupt } from "../nested/intercepts";
import { lockDevices, unlockDevices } from "../shared/device-lock";
import { child } from "../shared/guest";
import { endLevelInterrupt } from "../shared/ioapic";
import { apicRegister, exchangeVectorBit, highestVector, updatePriorities } from "./apic";
import { retryMessages } from "./messages";
import { isAutoEoi } from "./synic";

export function acknowledgeInterrupt(): u32 {
  const vector = load<u32>(APIC_DELIVERABLE);
  if (!vector) return apicRegister(APIC_SVR) & 0xff;
  count(COUNT_INTERRUPTS);
  exchangeVectorBit(APIC_IRR, vector, false);
  if (!isAutoEoi(vector)) exchangeVectorBit(APIC_ISR, vector, true);
  updatePriorities();
  return vector;
}

export function endInterrupt(): void {
  const vector = highestVector(APIC_ISR);
  if (!vector) return;
  exchangeVectorBit(APIC_ISR, vector, false);
  updatePriorities();
  const levelTriggered = (apicRegister(APIC_TMR + (vector >> 5) * 16) >> (vector & 31)) & 1;
  if (levelTriggered && child) {
    reportEndOfInterrupt(vector);
  } else if (levelTriggered) {
    lockDevices();
    endLevelInterrupt(vector);
    unlockDevices();
  }
  retryMessages();
}
