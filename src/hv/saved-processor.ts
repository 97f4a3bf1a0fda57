// The processor's state, read from and written to the shared memory while it is paused.

import { create } from "@bufbuild/protobuf";
import { hex } from "../base/inspect.ts";
import { checkState, SavedStateError } from "../base/saved-state.ts";
import { AFTER_STACK_LOAD, HELD_TRAPS } from "../abi/msrs.ts";
import * as abi from "../abi/vp.ts";
import { readFields, readWords, writeFields, writeWords } from "./fields.ts";
import { MSR_PLACES } from "./msr-places.ts";
import { GENERAL_REGISTERS, type ProcessorState, SEGMENT_REGISTERS } from "./processor-state.ts";
import { type VpState, VpStateSchema } from "./state_pb.ts";
import { readXsave, writeXsave } from "./xsave.ts";

/** What `ProcessorState` leaves out. */
const OTHERS = {
  xcr0: ["u64", abi.XCR0],
  dr6: ["u64", abi.DR6],
  dr7: ["u64", abi.DR7],
  halted: ["bool", abi.HALTED],
  awaitsStartup: ["bool", abi.AWAITS_STARTUP],
  nmiPending: ["bool", abi.NMI_PENDING],
  secondNmiPending: ["bool", abi.SECOND_NMI_PENDING],
  nmiBlocked: ["bool", abi.NMI_BLOCKED],
  afterStackLoad: ["bool", AFTER_STACK_LOAD],
  heldTraps: ["u32", HELD_TRAPS],
} as const;
const DEBUG_ADDRESS_COUNT = 4;

export function saveProcessor(view: DataView, state: ProcessorState): VpState {
  const { rip, rflags, gdtr, idtr, cr0, cr2, cr3, cr4, efer } = state;
  return create(VpStateSchema, {
    general: GENERAL_REGISTERS.map((name) => state[name]),
    segments: SEGMENT_REGISTERS.map((name) => state[name]),
    rip,
    rflags,
    gdtr,
    idtr,
    cr0,
    cr2,
    cr3,
    cr4,
    efer,
    ...readFields(view, OTHERS),
    debugAddresses: readWords(view, abi.DEBUG_ADDRESSES, DEBUG_ADDRESS_COUNT),
    msrs: Object.fromEntries(Array.from(MSR_PLACES, ([index, address]) => [index, view.getBigUint64(address, true)])),
    xsave: readXsave(view),
    interruptShadow: view.getBigUint64(abi.SHADOW_RIP, true) === rip,
  });
}

/** The processor must have just been reset. Returns the part of the state that the caller sets. */
export function restoreProcessor(view: DataView, saved: VpState): ProcessorState {
  const { general, segments, debugAddresses, rip, rflags, gdtr, idtr, cr0, cr2, cr3, cr4, efer } = saved;
  checkState(general.length === GENERAL_REGISTERS.length, "the number of general registers");
  checkState(segments.length === SEGMENT_REGISTERS.length && gdtr && idtr, "the number of segments");
  checkState(debugAddresses.length === DEBUG_ADDRESS_COUNT, "the number of debug registers");
  checkState(saved.halted || !saved.awaitsStartup, "the wait for a start-up IPI");
  writeFields(view, OTHERS, saved);
  writeWords(view, abi.DEBUG_ADDRESSES, debugAddresses);
  for (const [index, value] of Object.entries(saved.msrs)) {
    const address = MSR_PLACES.get(Number(index));
    if (address !== undefined) view.setBigUint64(address, value, true);
    else if (value !== 0n) throw new SavedStateError(`the saved guest uses MSR ${hex(Number(index))}, which this version lacks`);
  }
  writeXsave(view, saved.xsave);
  if (saved.interruptShadow) view.setBigUint64(abi.SHADOW_RIP, rip, true);
  const named = [
    ...GENERAL_REGISTERS.map((name, index) => [name, general[index]]),
    ...SEGMENT_REGISTERS.map((name, index) => [name, segments[index]]),
  ];
  return { ...Object.fromEntries(named), rip, rflags, gdtr, idtr, cr0, cr2, cr3, cr4, efer } as ProcessorState;
}
