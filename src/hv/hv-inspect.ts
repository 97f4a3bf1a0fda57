// Inspect nodes for what the processor's thread keeps. While it runs, they are a glimpse and may disagree.

import { byKey, hex, type InspectNode } from "../base/inspect.ts";
import { crashParameters } from "./crash.ts";
import * as abi from "../abi/hv.ts";
import type { HvMemory } from "./hv-memory.ts";
import { HypercallCode } from "./hypercalls/protocol.ts";

const MASKED = 1 << 16;
const COUNTERS = {
  interrupts: abi.COUNT_INTERRUPTS,
  hypercalls: abi.COUNT_HYPERCALLS,
  failedHypercalls: abi.COUNT_FAILED_HYPERCALLS,
  halts: abi.COUNT_HALTS,
  portAccesses: abi.COUNT_PORT_ACCESSES,
  mmioAccesses: abi.COUNT_MMIO_ACCESSES,
  msrAccesses: abi.COUNT_MSR_ACCESSES,
  vmmExits: abi.COUNT_VMM_EXITS,
  timerExpiries: abi.COUNT_TIMER_EXPIRIES,
  synicMessages: abi.COUNT_MESSAGES,
  synicEvents: abi.COUNT_EVENTS,
};

function indices(count: number): number[] {
  return Array.from({ length: count }, (_, index) => index);
}

function inspectApic(hv: HvMemory): InspectNode {
  const register = (offset: number): number => hv.u32(abi.APIC_PAGE + offset);
  const vectors = (bitmap: number): string[] =>
    indices(256)
      .filter((vector) => (register(bitmap + (vector >> 5) * 16) >>> (vector & 31)) & 1)
      .map((vector) => hex(vector));
  return {
    mode: ["disabled", "disabled", "xAPIC", "x2APIC"][(hv.u32(abi.APIC_BASE) >> 10) & 3],
    enabled: (register(abi.APIC_SVR) & 0x100) !== 0,
    taskPriority: hex(register(abi.APIC_TPR)),
    requested: vectors(abi.APIC_IRR),
    inService: vectors(abi.APIC_ISR),
    timer: {
      entry: hex(register(abi.APIC_LVT_TIMER)),
      initialCount: register(abi.APIC_INITIAL_COUNT),
      deadlineNs: hv.u64(abi.APIC_TIMER_DEADLINE),
    },
  };
}

/** The pins that are not masked. */
function inspectIoapic(hv: HvMemory): InspectNode {
  return byKey(
    indices(abi.IOAPIC_PINS).map((pin) => {
      const entry = hv.u32(abi.IOAPIC_ENTRIES + pin * 8);
      const high = ((hv.u32(abi.IOAPIC_LEVELS) >> pin) & 1) !== 0;
      return [pin, entry & MASKED ? undefined : { vector: hex(entry & 0xff), trigger: entry & 0x8000 ? "level" : "edge", high }];
    }),
  );
}

function inspectTimer(hv: HvMemory, index: number): InspectNode {
  const timer = abi.SYNTHETIC_TIMERS + index * abi.TIMER_SIZE;
  return {
    config: hex(hv.u64(timer + abi.TIMER_CONFIG)),
    count: hv.u64(timer + abi.TIMER_VALUE),
    deadlineNs: hv.u64(timer + abi.TIMER_DEADLINE),
  };
}

export function inspectHypervisor(hv: HvMemory): InspectNode {
  return {
    timeNs: hv.u64(abi.CLOCK_NOW),
    counters: () => byKey(Object.entries(COUNTERS).map(([name, address]) => [name, hv.u64(address)])),
    hypercalls: () => byKey(Object.entries(HypercallCode).map(([name, code]) => [name, hv.u64(abi.COUNT_BY_HYPERCALL + code * 8)])),
    msrs: () => ({
      guestOsId: hex(hv.u64(abi.GUEST_OS_ID)),
      hypercallPage: hex(hv.u64(abi.HYPERCALL_PAGE)),
      referenceTscPage: hex(hv.u64(abi.TSC_PAGE)),
      vpAssistPage: hex(hv.u64(abi.VP_ASSIST_PAGE)),
      crashParameters: crashParameters(hv).map((value) => hex(value)),
    }),
    apic: () => inspectApic(hv),
    ioapic: () => inspectIoapic(hv),
    timers: () => indices(abi.TIMER_COUNT).map((index) => inspectTimer(hv, index)),
  };
}
