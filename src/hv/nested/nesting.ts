// All that one processor's thread does because the guest may have children. src/hv/worker uses nothing else of this folder.
import { ATTENTION_CHILDREN } from "../../abi/mailbox.ts";
import { VP_CLAIMED, VP_HOST } from "../../abi/nested.ts";
import { GuestMemory } from "../../memory/guest-memory.ts";
import type { HypercallTrace } from "../hypercall-trace.ts";
import type { HypercallBackend } from "../hypercalls/backend.ts";
import { type CallMemory, HypercallDispatcher } from "../hypercalls/dispatcher.ts";
import { decodeControl, encodeResult, HvStatus, PARTITION_SELF } from "../hypercalls/protocol.ts";
import type { Registers } from "../registers.ts";
import type { VpPlace } from "../vp-protocol.ts";
import type { NestedArea } from "./area.ts";
import { call, type ParentCall } from "./calls/declare.ts";
import { INTERCEPT_CALLS } from "./calls/intercepts.ts";
import { INTERRUPT_CALLS } from "./calls/interrupts.ts";
import { MEMORY_CALLS } from "./calls/memory.ts";
import { PAGE_CALLS } from "./calls/pages.ts";
import { PARTITION_CALLS } from "./calls/partitions.ts";
import { PROCESSOR_CALLS } from "./calls/processors.ts";
import { STATE_CALLS } from "./calls/state.ts";
import type { Child } from "./child.ts";
import type { NestedExports } from "./exports.ts";
import { Parent } from "./parent.ts";
import { DispatchInput, DispatchOutput, ParentCallCode } from "./protocol.ts";
import { ChildCalls } from "./run/child-calls.ts";
import { Dispatcher, PREEMPTED } from "./run/dispatch.ts";
import { serveChildren } from "./run/signals.ts";
import { publishChild, publishParent } from "./statistics.ts";

type Name = keyof typeof ParentCallCode;

const CODES = new Set<number>(Object.values(ParentCallCode));
/** A parent also makes these for its own processor. */
const SHARED_CODES = new Set<number>([ParentCallCode.getVpRegisters, ParentCallCode.setVpRegisters]);
/** These come with nearly every intercept, and change no partition's statistics. */
const FREQUENT_CODES = new Set<number>([...SHARED_CODES, ParentCallCode.dispatchVp, ParentCallCode.assertVirtualInterrupt]);

export interface NestingParts {
  readonly cpu: NestedExports;
  readonly area: NestedArea;
  readonly registers: Registers;
  readonly place: VpPlace;
  readonly trace: HypercallTrace;
  /** Carries out the flushes and IPIs of a child too. */
  readonly backend: HypercallBackend;
}

export class Nesting {
  readonly #parent: Parent;
  readonly #dispatcher: Dispatcher;
  readonly #parentCalls: HypercallDispatcher;
  readonly #childCalls: ChildCalls;

  constructor({ cpu, area, registers, place, trace, backend }: NestingParts) {
    const parent = new Parent(cpu, area, new GuestMemory("guest", area.shared), registers, place);
    this.#parent = parent;
    this.#dispatcher = new Dispatcher(parent, trace);
    this.#childCalls = new ChildCalls(parent, backend);
    const calls: Record<Name, ParentCall> = {
      ...PARTITION_CALLS,
      ...MEMORY_CALLS,
      ...PROCESSOR_CALLS,
      ...PAGE_CALLS,
      ...STATE_CALLS,
      ...INTERCEPT_CALLS,
      ...INTERRUPT_CALLS,
      dispatchVp: call({ header: DispatchInput, output: DispatchOutput }, (_parent, input) => (this.#dispatcher.claim(input), PREEMPTED)),
    };
    const table = Object.entries(calls).map(([name, make]) => [ParentCallCode[name as Name], { name, call: make(parent) }] as const);
    this.#parentCalls = new HypercallDispatcher(parent.memory, backend, new Map(table));
  }

  /** The child that makes the present hypercall, unless the parent does. */
  get caller(): Child | undefined {
    return this.#dispatcher.running;
  }

  get callerMemory(): CallMemory {
    return this.caller ? this.#childCalls.memory : this.#parent.memory;
  }

  /** The parent's processor whose TLBs hold those of a processor of the calling child. One that is not running has none. */
  hostOf(index: number): number | undefined {
    const vp = this.caller?.vp(index);
    // This writes, so that the child's changes to its page tables are seen by a processor that starts after it.
    return vp?.add(VP_CLAIMED, 0) ? vp.u32(VP_HOST) : undefined;
  }

  /** Returns true if a child's hypercall has been abandoned for an intercept. */
  intercepts(control: bigint, input: bigint): boolean {
    return this.caller !== undefined && this.#childCalls.intercepts(this.caller, control, input);
  }

  /** Returns the hypercall's result, or undefined for a call that has nothing to do with children. */
  dispatch(control: bigint, input: bigint, output: bigint): bigint | undefined {
    if (this.caller) return this.#childCalls.dispatch(this.caller, control, input, output);
    const { area } = this.#parent;
    const { code, repStart } = decodeControl(control);
    const failure = area.faults.count > 0 && this.#locked(() => area.faults.strike(code));
    if (failure) return encodeResult(failure, repStart);
    if (!CODES.has(code) || (SHARED_CODES.has(code) && this.#isAboutSelf(control, input))) return undefined;
    return this.#locked(() => {
      const result = this.#parentCalls.dispatch(control, input, output);
      if (code === ParentCallCode.dispatchVp && result === BigInt(HvStatus.success)) this.#dispatcher.outputAddress = Number(output);
      if (FREQUENT_CODES.has(code)) return result;
      publishParent(this.#parent);
      for (const child of area.children()) publishChild(this.#parent, child);
      return result;
    });
  }

  /** Call it whenever the run loop returns. `runs` says whether a child's processor that has been dispatched may run. */
  finishDispatch(runs: boolean): void {
    this.#dispatcher.finish(runs);
  }

  serveChildren(): void {
    this.#locked(() => serveChildren(this.#parent));
  }

  /** Call it at the start of a run. A restore may have brought blocked processors, and no deadline for them. */
  resume(): void {
    this.#parent.cpu.callAttention(this.#parent.place.index, ATTENTION_CHILDREN);
  }

  /** This only chooses the handler, which then checks its own copy of the input. */
  #isAboutSelf(control: bigint, input: bigint): boolean {
    const { memory } = this.#parent;
    return decodeControl(control).fast || !memory.canAccess(Number(input), 8) || memory.readU64(Number(input)) === PARTITION_SELF;
  }

  #locked<Result>(action: () => Result): Result {
    this.#parent.cpu.lockChildren();
    try {
      return action();
    } finally {
      this.#parent.cpu.unlockChildren();
    }
  }
}
