import * as abi from "../../abi/nested.ts";
import * as stage from "../../abi/second-stage.ts";
import { PAGE_SIZE } from "../../base/size.ts";
import { PageStates } from "../../memory/page-states.ts";
import { AtomicWords } from "../atomic-words.ts";
import { HypercallError } from "../hypercalls/call.ts";
import { SecondStage, type TableSource } from "../second-stage.ts";
import { ChildMemory } from "./child-memory.ts";
import { type ChildVp, PageSlot } from "./child-vp.ts";
import { CpuidRules } from "./cpuid-rules.ts";
import { COST, Pool } from "./pool.ts";

/** In the order in which a child goes through them. */
export const CHILD_STATES = ["created", "active", "finalized"] as const;
export type ChildState = (typeof CHILD_STATES)[number];

export const NEVER = 0xffff_ffff_ffff_ffffn;
/** VMCALL, RET. */
const HYPERCALL_CODE = [0x0f, 0x01, 0xc1, 0xc3];
const INT3 = 0xcc;
const OVERLAY = stage.STAGE_OVERLAY | stage.STAGE_MAPPED | stage.STAGE_READABLE | stage.STAGE_ACCESSED | stage.STAGE_DIRTY;

/** What all children draw on. */
export interface Commons {
  readonly shared: SharedArrayBuffer;
  readonly words: Uint32Array;
  readonly deposits: Uint32Array;
  readonly tables: TableSource;
  vpAt(address: number): ChildVp;
  /** The record of a new processor. Throws if there is none. */
  freeVp(): ChildVp;
}

/** The record of a child partition, by the offsets of src/abi/nested.ts. Each thread has its own object, with no state of its own. */
export class Child extends AtomicWords {
  readonly address: number;
  readonly pool: Pool;
  readonly memory: ChildMemory;
  readonly cpuid: CpuidRules = new CpuidRules(this, abi.CHILD_CPUID_RULES);
  /** The child's own statistics, and the parent's of the child. */
  readonly statisticsPages: readonly PageSlot[] = [0, 4].map((offset) => new PageSlot(this, abi.CHILD_STATISTICS_PAGES + offset));
  readonly #commons: Commons;

  constructor(commons: Commons, address: number) {
    super(commons.shared, address, 0, abi.CHILD_SIZE);
    this.address = address;
    this.#commons = commons;
    this.pool = new Pool(this, abi.CHILD_POOL, commons.deposits);
    const paidTables: TableSource = {
      take: (count) => this.#paidFor(count * COST.table, () => commons.tables.take(count)),
      give: (table) => {
        commons.tables.give(table);
        this.pool.refund(COST.table);
      },
    };
    this.memory = new ChildMemory(this, new SecondStage(commons.words, address, paidTables));
  }

  get id(): bigint {
    return this.u64(abi.CHILD_ID);
  }

  get state(): ChildState {
    return CHILD_STATES[this.u32(abi.CHILD_STATE)]!;
  }

  set state(state: ChildState) {
    this.setU32(abi.CHILD_STATE, CHILD_STATES.indexOf(state));
  }

  get isFrozen(): boolean {
    return this.u64(abi.CHILD_FROZEN_AT) !== NEVER;
  }

  /** The child's time in nanoseconds, at a time of the machine's. */
  timeAt(now: bigint): bigint {
    return BigInt.asUintN(64, (this.isFrozen ? this.u64(abi.CHILD_FROZEN_AT) : now) - this.u64(abi.CHILD_TIME_ORIGIN));
  }

  setTime(now: bigint, time: bigint, frozen: boolean): void {
    this.setU64(abi.CHILD_FROZEN_AT, frozen ? now : NEVER);
    this.setU64(abi.CHILD_TIME_ORIGIN, now - time);
  }

  get interceptedLeaves(): number[] {
    return Array.from({ length: this.u32(abi.CHILD_CPUID_INTERCEPTS) }, (_, index) => this.u32(abi.CHILD_CPUID_INTERCEPTS + 4 + index * 4));
  }

  set interceptedLeaves(leaves: readonly number[]) {
    if (leaves.length > abi.MAX_CPUID_INTERCEPTS) throw new HypercallError("noResources", "too many leaves of CPUID are intercepted");
    [leaves.length, ...leaves].forEach((word, index) => this.setU32(abi.CHILD_CPUID_INTERCEPTS + index * 4, word));
  }

  /** Leaves nothing of the child that had the record before. */
  open(id: bigint, now: bigint): void {
    this.bytes(0, abi.CHILD_CPUID_RULES + abi.CPUID_FIRST_RULE).fill(0);
    this.bytes(abi.CHILD_HYPERCALL_PAGE, PAGE_SIZE).fill(INT3).set(HYPERCALL_CODE);
    new PageStates(this.#commons.shared).markWritten(this.address + abi.CHILD_HYPERCALL_PAGE, PAGE_SIZE);
    this.#setOverlay(stage.OVERLAY_HYPERCALL, this.address + abi.CHILD_HYPERCALL_PAGE + OVERLAY + stage.STAGE_EXECUTABLE);
    this.#setOverlay(stage.OVERLAY_TSC, this.address + abi.CHILD_TSC_PAGE + OVERLAY);
    this.setTime(now, 0n, false);
    this.setU64(abi.CHILD_ID, id);
  }

  initialize(): void {
    this.pool.charge(COST.initialization);
    this.state = "active";
  }

  /** Frees all that the pool pays for. The doorbells must have been disconnected. */
  finalize(): void {
    for (const vp of this.vps()) this.removeVp(vp);
    this.memory.clear();
    if (this.state === "active") this.pool.refund(COST.initialization);
    this.state = "finalized";
  }

  vp(index: number): ChildVp | undefined {
    const address = index < abi.MAX_VPS_OF_CHILD ? this.u32(abi.CHILD_VPS + index * 4) : 0;
    return address ? this.#commons.vpAt(address) : undefined;
  }

  vps(): ChildVp[] {
    const vps: ChildVp[] = [];
    for (let set = this.u32(abi.CHILD_VP_SET), index = 0; set >> index; index++) {
      const vp = this.vp(index);
      if (vp) vps.push(vp);
    }
    return vps;
  }

  /** The new processor's state is all zeros. */
  addVp(index: number): ChildVp {
    if (index >= abi.MAX_VPS_OF_CHILD) throw new HypercallError("invalidVpIndex", `a child has at most ${abi.MAX_VPS_OF_CHILD} processors`);
    if (this.vp(index)) throw new HypercallError("invalidVpIndex", `there is a processor ${index} already`);
    const vp = this.#paidFor(COST.vp, () => this.#commons.freeVp());
    vp.clear();
    vp.setU32(abi.VP_INDEX, index);
    vp.setU32(abi.VP_PARTITION, this.address);
    this.#setOverlay(stage.OVERLAY_MESSAGES + index * 2, vp.address + abi.VP_MESSAGE_PAGE + OVERLAY + stage.STAGE_WRITABLE);
    this.#setOverlay(stage.OVERLAY_EVENTS + index * 2, vp.address + abi.VP_EVENT_PAGE + OVERLAY + stage.STAGE_WRITABLE);
    this.setU32(abi.CHILD_VPS + index * 4, vp.address);
    this.setBits(abi.CHILD_VP_SET, 1 << index);
    return vp;
  }

  removeVp(vp: ChildVp): void {
    const { index } = vp;
    this.clearBits(abi.CHILD_VP_SET, 1 << index);
    this.setU32(abi.CHILD_VPS + index * 4, 0);
    for (const overlay of [stage.OVERLAY_MESSAGES, stage.OVERLAY_EVENTS]) this.#setOverlay(overlay + index * 2, 0);
    vp.setU32(abi.VP_PARTITION, 0);
    this.pool.refund(COST.vp);
  }

  /** Puts an overlay where an MSR says, as the processor does when that MSR is written. */
  placeOverlay(overlay: number, msr: bigint): void {
    if (!(msr & 1n)) return;
    this.setU64(stage.STAGE_OVERLAYS + overlay * stage.OVERLAY_SIZE + stage.OVERLAY_ADDRESS, (msr & ~0xfffn) | 1n);
    this.bytes(stage.STAGE_HINTS, stage.STAGE_HINT_COUNT)[Number((msr >> 12n) % BigInt(stage.STAGE_HINT_COUNT))] = 1;
  }

  #setOverlay(overlay: number, entry: number): void {
    const at = stage.STAGE_OVERLAYS + overlay * stage.OVERLAY_SIZE;
    this.setU64(at + stage.OVERLAY_ADDRESS, 0n);
    this.setU32(at + stage.OVERLAY_ENTRY, entry);
  }

  #paidFor<Thing>(pages: number, get: () => Thing): Thing {
    this.pool.charge(pages);
    try {
      return get();
    } catch (error) {
      this.pool.refund(pages);
      throw error;
    }
  }
}
