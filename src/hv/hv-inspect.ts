// Inspect nodes for the hypervisor's state. While a processor runs, the values are read one by one and may disagree.

import { byKey, hex, type InspectNode } from "../base/inspect.ts";
import { crashParameters } from "./crash.ts";
import { CLOCK_NOW, GUEST_OS_ID, HYPERCALL_PAGE, IOAPIC_ENTRIES, IOAPIC_LEVELS, IOAPIC_PINS, TSC_PAGE } from "../abi/hv-shared.ts";
import * as abi from "../abi/hv-vp.ts";
import type { HvMemory } from "./hv-memory.ts";
import { HypercallCode } from "./hypercalls/protocol.ts";
import { inspectProcessor } from "./processor-inspect.ts";
import type { ReadonlyRegisters } from "./registers.ts";
import type { Vp } from "./vp.ts";

const MASKED = 1 << 16;
const COUNTED_CALLS = Object.entries(HypercallCode).filter(([, code]) => code < abi.COUNTED_HYPERCALLS);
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

/** The pins that are not masked. */
function inspectIoapic(hv: HvMemory): InspectNode {
  return byKey(
    indices(IOAPIC_PINS).map((pin) => {
      const entry = hv.u32(IOAPIC_ENTRIES + pin * 8);
      const high = ((hv.u32(IOAPIC_LEVELS) >> pin) & 1) !== 0;
      return [pin, entry & MASKED ? undefined : { vector: hex(entry & 0xff), trigger: entry & 0x8000 ? "level" : "edge", high }];
    }),
  );
}

function inspectApic(vp: ReadonlyRegisters): InspectNode {
  const register = (offset: number): number => vp.u32(abi.APIC_PAGE + offset);
  const vectors = (bitmap: number): string[] =>
    indices(256)
      .filter((vector) => (register(bitmap + (vector >> 5) * 16) >>> (vector & 31)) & 1)
      .map((vector) => hex(vector));
  return {
    mode: ["disabled", "disabled", "xAPIC", "x2APIC"][(vp.u32(abi.APIC_BASE) >> 10) & 3],
    enabled: (register(abi.APIC_SVR) & 0x100) !== 0,
    taskPriority: hex(register(abi.APIC_TPR)),
    requested: vectors(abi.APIC_IRR),
    inService: vectors(abi.APIC_ISR),
    timer: {
      entry: hex(register(abi.APIC_LVT_TIMER)),
      initialCount: register(abi.APIC_INITIAL_COUNT),
      deadlineNs: vp.word(abi.APIC_TIMER_DEADLINE),
    },
  };
}

function inspectTimer(vp: ReadonlyRegisters, index: number): InspectNode {
  const timer = abi.SYNTHETIC_TIMERS + index * abi.TIMER_SIZE;
  return {
    config: hex(vp.word(timer + abi.TIMER_CONFIG)),
    count: vp.word(timer + abi.TIMER_VALUE),
    deadlineNs: vp.word(timer + abi.TIMER_DEADLINE),
  };
}

function inspectTimers(vp: ReadonlyRegisters): InspectNode[] {
  return indices(abi.TIMER_COUNT).map((index) => inspectTimer(vp, index));
}

/** The sums over these processors. */
function inspectCounts(vps: readonly ReadonlyRegisters[]) {
  const sum = (address: number): bigint => vps.reduce((total, vp) => total + vp.word(address), 0n);
  return {
    counters: () => byKey(Object.entries(COUNTERS).map(([name, address]) => [name, sum(address)])) as Record<keyof typeof COUNTERS, bigint>,
    hypercalls: () => byKey(COUNTED_CALLS.map(([name, code]) => [name, sum(abi.COUNT_BY_HYPERCALL + code * 8)])),
  };
}

/** All that belongs to one processor. */
export function inspectVp(vp: Vp) {
  const { registers } = vp;
  return {
    state: registers.awaitsStartup ? "waiting for start-up" : registers.halted ? "halted" : "active",
    processor: () => inspectProcessor(registers, vp.getState()),
    ...inspectCounts([registers]),
    vpAssistPage: hex(registers.word(abi.VP_ASSIST_PAGE)),
    apic: () => inspectApic(registers),
    timers: () => inspectTimers(registers),
    synic: () => vp.synic.inspect(registers),
  } satisfies InspectNode;
}

export function inspectHypervisor(hv: HvMemory, vps: readonly ReadonlyRegisters[]) {
  const vp = vps[0]!;
  return {
    timeNs: hv.u64(CLOCK_NOW),
    ...inspectCounts(vps),
    msrs: () => ({
      guestOsId: hex(hv.u64(GUEST_OS_ID)),
      hypercallPage: hex(hv.u64(HYPERCALL_PAGE)),
      referenceTscPage: hex(hv.u64(TSC_PAGE)),
      vpAssistPage: hex(vp.word(abi.VP_ASSIST_PAGE)),
      crashParameters: crashParameters(hv).map((value) => hex(value)),
    }),
    apic: () => inspectApic(vp),
    ioapic: () => inspectIoapic(hv),
    timers: () => inspectTimers(vp),
  } satisfies InspectNode;
}
