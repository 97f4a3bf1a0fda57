// How a parent hears that a blocked processor can run again, and that a doorbell has rung. Both are messages on its SINT 0.
import { EVENT_RING_HEADS, EVENT_RING_PAGE, NEXT_DEADLINE, SINTS, SYNIC_CONTROL, UNANNOUNCED_RINGS } from "../../../abi/hv-vp.ts";
import { ATTENTION, ATTENTION_CHILDREN } from "../../../abi/mailbox.ts";
import * as abi from "../../../abi/nested.ts";
import { PAGE_SIZE } from "../../../base/size.ts";
import { u32 } from "../../../base/wire.ts";
import type { ChildVp } from "../child-vp.ts";
import { NEVER } from "../child.ts";
import type { Doorbell } from "../doorbells.ts";
import type { Parent } from "../parent.ts";
import * as wire from "../protocol.ts";
import { publishBlocked } from "../statistics.ts";

const SINT_MASKED = 1 << 16;
/** The SINT's events are announced on SINT 0. */
const SINT_AS_INTERCEPT = 1 << 19;
const ring = wire.EventRing.offsets;

/** Returns false if the slot is taken. This processor is then asked to serve its children again once the slot is free. */
function post({ cpu, area }: Parent, type: number, payload: Uint8Array): boolean {
  wire.Message.write(new Uint8Array(area.shared, cpu.outgoingMessage() >>> 0, wire.Message.size), { type, size: payload.length, payload });
  return cpu.postToSelf(0) !== 0;
}

/** A processor that Linux has taken offline leaves its work to the first. */
function handsOver({ registers, place, cpu }: Parent): boolean {
  if (place.index === 0 || (registers.u32(SYNIC_CONTROL) & 1 && !(registers.u32(SINTS) & SINT_MASKED))) return false;
  cpu.callAttention(0, ATTENTION_CHILDREN);
  return true;
}

/** Returns false if the ring is full, or if there is none. */
function append({ registers, memory }: Parent, port: number, sint: number): boolean {
  const msr = registers.word(EVENT_RING_PAGE);
  const address = Number(msr & ~BigInt(PAGE_SIZE - 1)) + sint * wire.EventRing.size;
  if (!(msr & 1n) || !memory.canAccess(address, wire.EventRing.size, "write")) return false;
  const head = registers.view.getUint8(EVENT_RING_HEADS + sint);
  const entry = address + ring.ports + head * u32.size;
  if (memory.readU32(entry) !== 0) {
    memory.writeU8(address + ring.isFull, 1);
    return false;
  }
  memory.writeU32(entry, port);
  registers.view.setUint8(EVENT_RING_HEADS + sint, (head + 1) % wire.EVENT_RING_ENTRIES);
  if (memory.readU8(address + ring.isMasked)) return true;
  memory.writeU8(address + ring.isMasked, 1);
  registers.view.setUint32(UNANNOUNCED_RINGS, registers.u32(UNANNOUNCED_RINGS) | (1 << sint), true);
  return true;
}

/** Returns whether the doorbell is in a ring now. */
function deliver(parent: Parent, doorbell: Doorbell): boolean {
  const { port, sint, vp } = doorbell.spec;
  if (vp === wire.ANY_VP ? !handsOver(parent) : vp === parent.place.index) return append(parent, port, sint);
  if (vp !== wire.ANY_VP) parent.cpu.callAttention(vp, ATTENTION_CHILDREN);
  return false;
}

function serveDoorbells(parent: Parent): void {
  const { area, registers, cpu } = parent;
  for (const doorbell of area.take(abi.AREA_RUNG) ? area.doorbells.all() : []) {
    if (!doorbell.take(abi.DOORBELL_RUNG) || deliver(parent, doorbell)) continue;
    doorbell.setU32(abi.DOORBELL_RUNG, 1);
    area.setU32(abi.AREA_RUNG, 1);
  }
  for (let sints; (sints = registers.u32(UNANNOUNCED_RINGS));) {
    const sint = 31 - Math.clz32(sints);
    if (!(registers.u32(SINTS + sint * 8) & SINT_AS_INTERCEPT)) cpu.interruptSint(sint);
    else if (!post(parent, wire.MessageType.synicSintIntercept, Uint8Array.of(sint, 0, 0, 0))) return;
    registers.view.setUint32(UNANNOUNCED_RINGS, sints & ~(1 << sint), true);
  }
}

/** The machine's time at which a blocked processor's wait ends. */
function endOfWait({ area }: Parent, vp: ChildVp, now: bigint): bigint {
  if (vp.u32(abi.VP_SUSPENDED)) return NEVER;
  if (vp.mailbox.u32(ATTENTION)) return now;
  const [child, deadline] = [area.childOf(vp), vp.u64(NEXT_DEADLINE)];
  const byTimer = deadline === NEVER || child.isFrozen ? NEVER : now + deadline - child.timeAt(now);
  const bySibling = vp.u32(abi.VP_WAITS) === abi.WAITS_FOR_SIBLING ? vp.u64(abi.VP_WAIT_END) : NEVER;
  return byTimer < bySibling ? byTimer : bySibling;
}

function serveProcessors(parent: Parent): void {
  const { area, cpu, place } = parent;
  const now = cpu.syncClock();
  const ready: ChildVp[] = [];
  let next = NEVER;
  for (const vp of area.vps()) {
    if (!vp.u32(abi.VP_WAITS) || vp.u32(abi.VP_HOST) !== place.index) continue;
    const end = endOfWait(parent, vp, now);
    if (end > now) next = end < next ? end : next;
    else if (handsOver(parent)) vp.setU32(abi.VP_HOST, 0);
    else ready.push(vp);
  }
  if (next !== NEVER) cpu.serveChildrenAt(next);
  while (ready.length > 0) {
    const vps = ready.splice(0, wire.MAX_SIGNALLED);
    const signal = { count: vps.length, partitions: vps.map((vp) => area.childOf(vp).id), vps: vps.map(({ index }) => index) };
    if (!post(parent, wire.MessageType.schedulerVpSignalPair, wire.SignalPayload.encode(signal))) return;
    for (const vp of vps) {
      vp.setU32(abi.VP_WAITS, 0);
      vp.count("signals");
      publishBlocked(parent, vp);
    }
  }
}

/** Call it under the area's lock, between two slices of the parent's. */
export function serveChildren(parent: Parent): void {
  serveDoorbells(parent);
  serveProcessors(parent);
}
