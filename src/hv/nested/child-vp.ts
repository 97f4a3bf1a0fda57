import { MAILBOX } from "../../abi/arena.ts";
import { EVENT_FLAGS, SINT_SLOT_SIZE } from "../../abi/mailbox.ts";
import * as abi from "../../abi/nested.ts";
import { SINT_COUNT } from "../../abi/hv-vp.ts";
import { AtomicWords } from "../atomic-words.ts";
import { Mailbox } from "../mailbox.ts";
import { Registers } from "../registers.ts";
import { SynicQueues } from "../synic-queues.ts";
import { CpuidRules } from "./cpuid-rules.ts";

/** `runTime` counts nanoseconds. */
export const VP_COUNTERS = ["runTime", "dispatches", "signals", "halts", "portIntercepts", "memoryIntercepts", "otherIntercepts"] as const;
export type VpCounter = (typeof VP_COUNTERS)[number];

/** The pages that the parent has given for one processor. The first two are in the order of their types. */
export const VpPage = { registers: 0, intercepts: 1, ownStatistics: 2, parentStatistics: 3 } as const;

/** The bits of `VP_SUSPENDED`, by the names of their registers. */
export const Suspension = { explicit: 1 << 0, intercept: 1 << 1, dispatch: 1 << 3 } as const;

/** A word that holds the number of a page of the parent's, or none. */
export class PageSlot {
  constructor(
    readonly record: AtomicWords,
    readonly at: number,
  ) {}

  get page(): number | undefined {
    const word = this.record.u32(this.at);
    return word === 0 ? undefined : word - 1;
  }

  set page(page: number | undefined) {
    this.record.setU32(this.at, page === undefined ? 0 : page + 1);
  }
}

/** The record of a child's processor, by the offsets of src/abi/nested.ts. Each thread has its own object, with no state of its own. */
export class ChildVp extends AtomicWords {
  readonly address: number;
  /** They are out of date while the processor is claimed. */
  readonly registers: Registers;
  readonly mailbox: Mailbox;
  readonly synic: SynicQueues;
  readonly cpuid: CpuidRules = new CpuidRules(this, abi.VP_CPUID_RULES);
  /** By `VpPage`. */
  readonly pages: readonly PageSlot[] = Object.values(VpPage).map((index) => new PageSlot(this, abi.VP_PARENT_PAGES + index * 4));

  constructor(shared: SharedArrayBuffer, address: number) {
    super(shared, address, 0, abi.CHILD_VP_SIZE);
    this.address = address;
    this.registers = new Registers(shared, address);
    this.mailbox = new Mailbox(shared, address + abi.VP_MAILBOX - MAILBOX);
    this.synic = new SynicQueues(this.mailbox);
  }

  get index(): number {
    return this.u32(abi.VP_INDEX);
  }

  get isClaimed(): boolean {
    return this.u32(abi.VP_CLAIMED) !== 0;
  }

  counter(name: VpCounter): bigint {
    return this.u64(abi.VP_COUNTERS + VP_COUNTERS.indexOf(name) * 8);
  }

  count(name: VpCounter, amount = 1n): void {
    this.setU64(abi.VP_COUNTERS + VP_COUNTERS.indexOf(name) * 8, this.counter(name) + amount);
  }

  /** Leaves nothing of the processor that had the record before. */
  clear(): void {
    this.bytes(0, abi.VP_CPUID_RULES + abi.CPUID_FIRST_RULE).fill(0);
    this.mailbox.bytes(MAILBOX, EVENT_FLAGS - MAILBOX + SINT_COUNT * SINT_SLOT_SIZE).fill(0);
    this.synic.reset();
  }
}
