// A partition's saved state, which has all but guest memory. The processors must be paused.

import { create } from "@bufbuild/protobuf";
import * as abi from "../abi/mailbox.ts";
import { checkState, decodeState, encodeState } from "../base/saved-state.ts";
import type { Mailbox } from "./mailbox.ts";
import { restoreSharedHypervisor, saveSharedHypervisor } from "./saved-hypervisor.ts";
import { restoreProcessor, saveProcessor } from "./saved-processor.ts";
import { restoreVpHypervisor, saveVpHypervisor } from "./saved-vp-hypervisor.ts";
import { type FurtherVpState, HypervisorStateSchema, PartitionStateSchema, type VpState } from "./state_pb.ts";
import type { Vp } from "./vp.ts";

type Sent = Pick<VpState, "sentInterrupts" | "sentInit" | "sentStartupVector">;

const INTERRUPTS = Array.from({ length: abi.INJECTED_WORDS * 32 }, (_, number) => number);

export function saveSent(mailbox: Mailbox): Sent {
  const startup = mailbox.u32(abi.STARTUP);
  return {
    sentInterrupts: INTERRUPTS.filter((number) => (mailbox.u8(abi.INJECTED + (number >> 3)) >> (number & 7)) & 1),
    sentInit: (startup & abi.STARTUP_INIT) !== 0,
    sentStartupVector: startup & abi.STARTUP_SIPI ? startup & 0xff : undefined,
  };
}

export function restoreSent(mailbox: Mailbox, { sentInterrupts, sentInit, sentStartupVector: vector }: Sent): void {
  checkState(sentInterrupts.every((number) => number < INTERRUPTS.length) && (vector ?? 0) <= 0xff, "an interrupt on its way");
  for (const number of sentInterrupts) mailbox.injectInterrupt(number);
  mailbox.setU32(abi.STARTUP, (sentInit ? abi.STARTUP_INIT : 0) | (vector === undefined ? 0 : abi.STARTUP_SIPI | vector));
}

function saveVp(vp: Vp, hypervisor = create(HypervisorStateSchema)): Pick<FurtherVpState, "processor" | "hypervisor"> {
  const { view } = vp.heldRegisters;
  return {
    processor: Object.assign(saveProcessor(view, vp.getState()), saveSent(vp.mailbox)),
    hypervisor: Object.assign(hypervisor, saveVpHypervisor(view, vp.synic)),
  };
}

function restoreVp(vp: Vp, { processor, hypervisor }: Pick<FurtherVpState, "processor" | "hypervisor">): void {
  checkState(processor && hypervisor, "a processor");
  const { view } = vp.heldRegisters;
  vp.setState(restoreProcessor(view, processor));
  restoreSent(vp.mailbox, processor);
  restoreVpHypervisor(view, vp.synic, hypervisor);
  vp.mailbox.callAttention(abi.ATTENTION_IRQ | abi.ATTENTION_MESSAGE);
}

export function savePartition(shared: SharedArrayBuffer, [first, ...further]: readonly Vp[]): Uint8Array {
  const furtherVps = further.map((vp) => saveVp(vp));
  return encodeState(PartitionStateSchema, { ...saveVp(first!, saveSharedHypervisor(new DataView(shared))), furtherVps });
}

/** The partition must not have run since it was created or reset. */
export function restorePartition(shared: SharedArrayBuffer, vps: readonly Vp[], bytes: Uint8Array): void {
  const state = decodeState(PartitionStateSchema, bytes);
  checkState(state.hypervisor, "the partition");
  checkState(state.furtherVps.length === vps.length - 1, "the number of processors");
  restoreSharedHypervisor(new DataView(shared), state.hypervisor);
  [state, ...state.furtherVps].forEach((saved, index) => restoreVp(vps[index]!, saved));
}
