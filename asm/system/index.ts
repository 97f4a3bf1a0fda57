// What the core calls of the system side.

import { DR7, EXIT_TRIPLE_FAULT, SHADOW_RIP } from "../../src/base/vp-abi";
import { flushTlb } from "../mmu/tlb";
import { stopProcessor } from "../run";
import { clearFault } from "../state/fault";
import { updateMode } from "../state/mode";

export function defineSystemForms(): void {}

/** Delivers the exception that asm/state/fault.ts holds, and clears it. RIP is the faulting instruction's. */
export function deliverFault(): void {
  clearFault();
  stopProcessor(EXIT_TRIPLE_FAULT);
}

export function deliverInterrupt(_vector: u32): void {
  deliverFault();
}

export function deliverNmi(): void {
  deliverFault();
}

/** The host has written to the processor's state. */
export function stateChanged(): void {
  updateMode();
  flushTlb();
}

export function resetProcessor(): void {
  store<u64>(SHADOW_RIP, u64.MAX_VALUE);
  store<u64>(DR7, 0x400);
  stateChanged();
}
