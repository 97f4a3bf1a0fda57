// One of the parent's processors, as the calls that concern children see it.
import { ATTENTION_HOLD, ATTENTION_WAKE } from "../../abi/mailbox.ts";
import { VP_CLAIMED, VP_WAITS } from "../../abi/nested.ts";
import type { GuestMemory } from "../../memory/guest-memory.ts";
import { HypercallError } from "../hypercalls/call.ts";
import { checkVtl } from "../hypercalls/calls.ts";
import type { Registers } from "../registers.ts";
import type { VpPlace } from "../vp-protocol.ts";
import type { NestedArea } from "./area.ts";
import type { ChildVp } from "./child-vp.ts";
import type { Child, ChildState } from "./child.ts";
import type { NestedExports } from "./exports.ts";

/** How a call names a child's processor. */
export interface VpName {
  readonly partition: bigint;
  readonly vp: number;
  readonly vtl?: number;
}

/** Only that processor's thread has this object, and uses its methods under the area's lock. */
export class Parent {
  constructor(
    readonly cpu: NestedExports,
    readonly area: NestedArea,
    /** The parent's RAM. */
    readonly memory: GuestMemory,
    /** Those of whichever processor is in the arena. */
    readonly registers: Registers,
    readonly place: VpPlace,
  ) {}

  /** The child, which must be in one of these states. */
  child(id: bigint, states: readonly ChildState[] = ["active"]): Child {
    const child = this.area.child(id);
    if (!states.includes(child.state)) throw new HypercallError("invalidPartitionState", `partition ${id} is ${child.state}`);
    return child;
  }

  /** The same, once none of its processors runs. None starts before the lock is given back, and each then starts with empty TLBs. */
  heldChild(id: bigint, states?: readonly ChildState[]): Child {
    const child = this.child(id, states);
    if (this.place.count > 1) this.#hold(child.vps());
    return child;
  }

  vp({ partition, vp, vtl = 0 }: VpName): ChildVp {
    const found = this.child(partition).vp(vp);
    if (!found) throw new HypercallError("invalidVpIndex", `partition ${partition} has no processor ${vp}`);
    checkVtl(vtl);
    return found;
  }

  heldVp(name: VpName): ChildVp {
    const vp = this.vp(name);
    if (vp.isClaimed) this.#hold([vp]);
    return vp;
  }

  /** Runs `action` with a held processor in the arena. */
  visit<Result>(vp: ChildVp, action: () => Result, withMemory = false): Result {
    this.cpu.visitChild(vp.address, withMemory);
    try {
      return action();
    } finally {
      this.cpu.leaveChild();
    }
  }

  /** Call it after a change that may end a blocked processor's wait. If it does not, the next dispatch blocks again. */
  wake(vp: ChildVp): void {
    if (vp.u32(VP_WAITS)) this.cpu.callChildAttention(vp.address, ATTENTION_WAKE);
  }

  #hold(vps: readonly ChildVp[]): void {
    const running = vps.filter(({ isClaimed }) => isClaimed);
    if (running.length === 0) return;
    for (const vp of running) this.cpu.callChildAttention(vp.address, ATTENTION_HOLD);
    this.cpu.goAway();
    for (const vp of running) while (vp.isClaimed) vp.waitWhile(VP_CLAIMED, 1);
    this.cpu.comeBack();
  }
}
