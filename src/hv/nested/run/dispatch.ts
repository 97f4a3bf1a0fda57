// DispatchVp: a child's processor runs on the thread of the parent's processor that asks for it, in that one's place.
//
// The hypercall only claims the processor. The child runs once the parent's instruction is over, and before its next one. So a machine
// that is paused never has a child in an arena: a pause ends the dispatch as an interrupt for the parent would.
import { HELD_RFLAGS } from "../../../abi/hv-vp.ts";
import { ATTENTION, ATTENTION_CHILDREN } from "../../../abi/mailbox.ts";
import * as abi from "../../../abi/nested.ts";
import { CR0, CR4, EFER, EXIT_ATTENTION, EXIT_HALTED, EXIT_INTERCEPT, HALTED, RIP, SHADOW_RIP } from "../../../abi/vp.ts";
import { PAGE_SIZE } from "../../../base/size.ts";
import { traceClock } from "../../../base/trace.ts";
import type { ValueOf } from "../../../base/wire.ts";
import type { HypercallTrace } from "../../hypercall-trace.ts";
import { HypercallError } from "../../hypercalls/call.ts";
import { stateProblem } from "../../registers.ts";
import { type ChildVp, Suspension, type VpCounter, VpPage } from "../child-vp.ts";
import { type Child, NEVER } from "../child.ts";
import type { Parent } from "../parent.ts";
import * as wire from "../protocol.ts";
import { takeRegisterPage, writeRegisterPage } from "../register-page.ts";
import { publishVp } from "../statistics.ts";
import { endOfInterrupt, type Intercept, plainIntercept, recordedIntercept } from "./messages.ts";

const { DispatchEvent, DispatchState, MessageType } = wire;
type Outcome = ValueOf<typeof wire.DispatchOutput>;

export const PREEMPTED: Outcome = { state: DispatchState.ready, event: DispatchEvent.none };
const INTERCEPTED: Outcome = { state: DispatchState.ready, event: DispatchEvent.intercept };
const NANOSECONDS_PER_UNIT = 100n;
/** A processor that spins lets a sibling run for at most this many nanoseconds. */
const SIBLING_TURN = 1_000_000n;
/** In place of an `EXIT_*` reason. */
const [IDLE, GIVES_WAY] = [-1, -2];

const COUNTERS: Readonly<Record<number, VpCounter>> = {
  [MessageType.ioPortIntercept]: "portIntercepts",
  [MessageType.unmappedGpa]: "memoryIntercepts",
  [MessageType.gpaIntercept]: "memoryIntercepts",
};

interface Claim {
  readonly child: Child;
  readonly vp: ChildVp;
  /** The machine's time at which the dispatch ends. */
  readonly end: bigint;
}

export class Dispatcher {
  /** The child whose processor is in the arena, and is running. */
  running: Child | undefined;
  /** Where the parent wants the outcome. */
  outputAddress = 0;
  readonly #parent: Parent;
  readonly #trace: HypercallTrace;
  #claim: Claim | undefined;

  constructor(parent: Parent, trace: HypercallTrace) {
    this.#parent = parent;
    this.#trace = trace;
  }

  /** The hypercall's handler. `finish` must follow before the parent runs on. */
  claim(input: ValueOf<typeof wire.DispatchInput>): void {
    const { cpu, area, place } = this.#parent;
    const vp = this.#parent.vp(input);
    if (vp.isClaimed) throw new HypercallError("invalidVpState", "the processor is running elsewhere");
    if (vp.pages[VpPage.intercepts]!.page === undefined)
      throw new HypercallError("invalidVpState", "the processor has no page for intercepts");
    if (input.flags & wire.CLEAR_INTERCEPT_SUSPEND) vp.clearBits(abi.VP_SUSPENDED, Suspension.intercept);
    vp.setU32(abi.VP_WAITS, 0);
    vp.setU32(abi.VP_HOST, place.index);
    vp.setU32(abi.VP_CLAIMED, 1);
    const end = input.timeSlice === 0n ? NEVER : cpu.syncClock() + input.timeSlice * NANOSECONDS_PER_UNIT;
    this.#claim = { child: area.childOf(vp), vp, end: end < NEVER ? end : NEVER };
    cpu.stopForDispatch();
  }

  /** Ends the dispatch that the parent has asked for, if any. Without `runs`, the child's processor gets no time. It needs no lock. */
  finish(runs: boolean): void {
    const claim = this.#claim;
    if (!claim) return;
    this.#claim = undefined;
    const { vp } = claim;
    try {
      if (!runs) return;
      vp.count("dispatches");
      this.#parent.memory.writePlain(this.outputAddress, wire.DispatchOutput, this.#dispatch(claim));
      publishVp(this.#parent, vp);
    } finally {
      vp.setU32(abi.VP_CLAIMED, 0);
      vp.notify(abi.VP_CLAIMED);
    }
  }

  #dispatch(claim: Claim): Outcome {
    const { child, vp } = claim;
    const { memory } = this.#parent;
    const suspended = vp.u32(abi.VP_SUSPENDED);
    const blockedBy = suspended === Suspension.intercept ? DispatchEvent.intercept : DispatchEvent.suspend;
    if (suspended & Suspension.dispatch) return { state: DispatchState.blocked, event: blockedBy };
    if (suspended) return { ...this.#block(vp, abi.WAITS_FOR_EVENT), event: blockedBy };

    const start = this.#trace.enabled ? traceClock() : 0;
    takeRegisterPage(memory, vp);
    const isValid = !stateProblem({ rflags: vp.u64(HELD_RFLAGS), cr0: vp.u64(CR0), cr4: vp.u64(CR4), efer: vp.u64(EFER) });
    if (!isValid) return this.#report(claim, plainIntercept(vp, MessageType.invalidVpRegisterValue), start);
    vp.setU32(abi.INTERCEPT_KIND, 0);
    const exit = vp.u32(abi.VP_ENDED_VECTOR) ? EXIT_INTERCEPT : this.#run(claim);
    const intercept = this.#interceptOf(claim, exit);
    writeRegisterPage(memory, vp);
    if (intercept) return this.#report(claim, intercept, start);
    if (exit === EXIT_ATTENTION) return PREEMPTED;
    if (exit === GIVES_WAY) {
      vp.setU64(abi.VP_WAIT_END, this.#parent.cpu.syncClock() + SIBLING_TURN);
      return this.#block(vp, abi.WAITS_FOR_SIBLING);
    }
    vp.count("halts");
    // What a sibling was spinning for has probably happened.
    for (const other of child.vps()) if (other.u32(abi.VP_WAITS) === abi.WAITS_FOR_SIBLING) this.#parent.wake(other);
    return this.#block(vp, abi.WAITS_FOR_EVENT);
  }

  #run({ child, vp, end }: Claim): number {
    const { cpu } = this.#parent;
    const start = cpu.syncClock();
    cpu.enterChild(vp.address, end);
    this.running = child;
    try {
      for (;;) {
        const exit = cpu.run();
        const wish = vp.take(abi.VP_WISH);
        if (exit === EXIT_INTERCEPT && vp.u32(abi.INTERCEPT_KIND)) cpu.describeInstruction();
        if (exit === EXIT_HALTED && vp.mailbox.u32(ATTENTION)) continue;
        if (wish === abi.WISH_TO_IDLE) return IDLE;
        if (wish !== abi.WISH_TO_GIVE_WAY) return exit;
        if (child.vps().some(isWaitingForTime)) return GIVES_WAY;
      }
    } finally {
      this.running = undefined;
      cpu.leaveChild();
      vp.count("runTime", cpu.syncClock() - start);
    }
  }

  #interceptOf({ child, vp }: Claim, exit: number): Intercept | undefined {
    if (exit === EXIT_ATTENTION || exit < 0) return undefined;
    if (exit === EXIT_HALTED) {
      // Without an APIC, only the parent knows when a halt ends.
      if (child.u32(abi.CHILD_FLAGS) & abi.CREATED_WITH_APIC || vp.registers.awaitsStartup) return undefined;
      vp.registers.view.setUint8(HALTED, 0);
      return plainIntercept(vp, MessageType.halt);
    }
    if (exit !== EXIT_INTERCEPT) return plainIntercept(vp, MessageType.unrecoverableException);
    const kind = vp.u32(abi.INTERCEPT_KIND);
    if (!kind) return endOfInterrupt(vp, vp.take(abi.VP_ENDED_VECTOR));
    // An abandoned instruction keeps interrupts out until it has run again, which only an access to memory is meant to do.
    if (kind > abi.INTERCEPT_FORBIDDEN) vp.setU64(SHADOW_RIP, NEVER);
    return recordedIntercept(vp);
  }

  #report({ child, vp }: Claim, { type, payload, subject = 0n, access = 0 }: Intercept, start: number): Outcome {
    const { memory, cpu } = this.#parent;
    const message = wire.Message.encode({ type, size: payload.length, sender: child.id, payload });
    memory.write(vp.pages[VpPage.intercepts]!.page! * PAGE_SIZE, message);
    vp.setBits(abi.VP_SUSPENDED, Suspension.intercept);
    vp.count(COUNTERS[type] ?? "otherIntercepts");
    if (start === 0) return INTERCEPTED;
    // The write may wait for the VMM.
    cpu.goAway();
    this.#trace.writeIntercept(start, { type, access, partition: child.id, vp: vp.index, rip: vp.u64(RIP), subject });
    cpu.comeBack();
    return INTERCEPTED;
  }

  /** Whoever calls for the processor's attention after this also calls for the parent's. What came before, the parent finds now. */
  #block(vp: ChildVp, reason: number): Outcome {
    vp.setU32(abi.VP_WAITS, reason);
    this.#parent.cpu.callAttention(this.#parent.place.index, ATTENTION_CHILDREN);
    return { state: DispatchState.blocked, event: DispatchEvent.none };
  }
}

/** Whether a processor could run, and is not running. */
function isWaitingForTime(vp: ChildVp): boolean {
  if (vp.isClaimed || vp.counter("dispatches") === 0n) return false;
  return vp.u32(abi.VP_WAITS) !== abi.WAITS_FOR_EVENT || vp.mailbox.u32(ATTENTION) !== 0;
}
