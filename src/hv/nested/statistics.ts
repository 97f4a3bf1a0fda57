// The pages of counters that Linux shows in debugfs. Each counter is a u64, and its index is Hyper-V's.
import { COUNT_HALTS, COUNT_HYPERCALLS, COUNT_MSR_ACCESSES, COUNT_PORT_ACCESSES } from "../../abi/hv-vp.ts";
import * as abi from "../../abi/nested.ts";
import { STAGE_TABLE_ENTRIES } from "../../abi/second-stage.ts";
import { PAGE_SIZE } from "../../base/size.ts";
import { type ChildVp, type PageSlot, VpPage } from "./child-vp.ts";
import type { Child } from "./child.ts";
import type { Parent } from "./parent.ts";

const OF_PARTITION = { vps: 1, depositedPages: 5, pages: 6, mapChanges: 7, smallPages: 10, largePages: 11 } as const;
const OF_VP = {
  runTime: 1,
  hypercalls: 7,
  portAccesses: 13,
  halts: 15,
  msrAccesses: 21,
  portMessages: 40,
  memoryMessages: 41,
  otherMessages: 43,
  /** Linux dispatches a processor that it has been signalled for only if this is zero. */
  isBlocked: 202,
} as const;
const NANOSECONDS_PER_UNIT = 100n;

function publish({ memory }: Parent, { page }: PageSlot, counters: readonly (readonly [index: number, value: number | bigint])[]): void {
  if (page !== undefined) for (const [index, value] of counters) memory.writeU64(page * PAGE_SIZE + index * 8, BigInt(value));
}

export function publishChild(parent: Parent, child: Child): void {
  const [present, large] = [child.u32(abi.CHILD_PRESENT_PAGES), child.u32(abi.CHILD_LARGE_PAGES)];
  publish(parent, child.statisticsPages[0]!, [
    [OF_PARTITION.vps, child.vps().length],
    [OF_PARTITION.depositedPages, child.pool.deposited],
    [OF_PARTITION.pages, child.u32(abi.CHILD_MAPPED_PAGES)],
    [OF_PARTITION.mapChanges, child.u64(abi.CHILD_MAP_CHANGES)],
    [OF_PARTITION.smallPages, present - large],
    [OF_PARTITION.largePages, Math.floor(large / STAGE_TABLE_ENTRIES)],
  ]);
}

export function publishBlocked(parent: Parent, vp: ChildVp): void {
  publish(parent, vp.pages[VpPage.parentStatistics]!, [[OF_VP.isBlocked, Number(vp.u32(abi.VP_WAITS) !== 0)]]);
}

export function publishVp(parent: Parent, vp: ChildVp): void {
  publish(parent, vp.pages[VpPage.ownStatistics]!, [
    [OF_VP.runTime, vp.counter("runTime") / NANOSECONDS_PER_UNIT],
    [OF_VP.halts, vp.counter("halts")],
    [OF_VP.portMessages, vp.counter("portIntercepts")],
    [OF_VP.memoryMessages, vp.counter("memoryIntercepts")],
    [OF_VP.otherMessages, vp.counter("otherIntercepts")],
  ]);
  publishBlocked(parent, vp);
}

/** The parent's partition, and the calling processor. That one's counts include what children have done on it. */
export function publishParent(parent: Parent): void {
  const { area, place, registers } = parent;
  publish(parent, area.statisticsPages[0]!, [
    [OF_PARTITION.vps, place.count],
    [OF_PARTITION.depositedPages, area.pool.deposited],
  ]);
  publish(parent, area.statisticsPages[1 + place.index]!, [
    [OF_VP.hypercalls, registers.word(COUNT_HYPERCALLS)],
    [OF_VP.portAccesses, registers.word(COUNT_PORT_ACCESSES)],
    [OF_VP.halts, registers.word(COUNT_HALTS)],
    [OF_VP.msrAccesses, registers.word(COUNT_MSR_ACCESSES)],
  ]);
}
