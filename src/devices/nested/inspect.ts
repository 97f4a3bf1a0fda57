// Child partitions in the inspect tree. The processors go on meanwhile, so two values may disagree.
import { PAGE_COUNT } from "../../abi/memory.ts";
import * as abi from "../../abi/nested.ts";
import { STAGE_DIRTY, STAGE_MAPPED, STAGE_READABLE, STAGE_TABLE_ENTRIES } from "../../abi/second-stage.ts";
import { RIP } from "../../abi/vp.ts";
import { hex, type InspectNode } from "../../base/inspect.ts";
import { PAGE_SIZE } from "../../base/size.ts";
import type { NestedArea } from "../../hv/nested/area.ts";
import { type ChildVp, Suspension, VP_COUNTERS, type VpCounter } from "../../hv/nested/child-vp.ts";
import type { Child } from "../../hv/nested/child.ts";
import { surveyRam } from "../../memory/usage.ts";

const SPAN_SIZE = STAGE_TABLE_ENTRIES * PAGE_SIZE;
const FULL = 9;

function activityOf(vp: ChildVp): string {
  const suspended = vp.u32(abi.VP_SUSPENDED);
  if (vp.isClaimed) return "running";
  if (suspended) return suspended === Suspension.intercept ? "intercepted" : "suspended";
  if (vp.registers.awaitsStartup) return "not started";
  return vp.u32(abi.VP_WAITS) === abi.WAITS_FOR_EVENT ? "halted" : "ready";
}

function inspectChildVp(vp: ChildVp) {
  const counters = Object.fromEntries(VP_COUNTERS.map((name) => [name, Number(vp.counter(name))])) as Record<VpCounter, number>;
  return { index: vp.index, activity: activityOf(vp), host: vp.u32(abi.VP_HOST), rip: hex(vp.u64(RIP)), ...counters };
}

/** Each run of 2 MiB spans that have a mapping. A span has a digit in each map, from 0 if none of its pages counts to 9 if all do. */
function inspectRanges({ memory }: Child) {
  const ranges: { start: number; mapped: string; present: string; dirty: string }[] = [];
  for (const [page, entries] of memory.stage.leaves()) {
    const digit = (bit: number): number =>
      Math.ceil((entries.reduce((sum, entry) => sum + Number((entry & bit) !== 0), 0) * FULL) / entries.length);
    let range = ranges.at(-1);
    if (!range || range.start + range.mapped.length * SPAN_SIZE !== page * PAGE_SIZE) {
      ranges.push((range = { start: page * PAGE_SIZE, mapped: "", present: "", dirty: "" }));
    }
    range.mapped += digit(STAGE_MAPPED);
    range.present += digit(STAGE_READABLE);
    range.dirty += digit(STAGE_DIRTY);
  }
  return ranges.map(({ start, ...maps }) => ({ start: hex(start), ...maps }));
}

export function inspectChild(area: NestedArea, child: Child) {
  const doorbells = area.doorbells.all().flatMap((doorbell) => {
    const { port, trigger } = doorbell;
    return doorbell.isFor(child) && trigger ? [{ port, address: hex(trigger.address) }] : [];
  });
  return {
    id: Number(child.id),
    state: child.state,
    timeFrozen: child.isFrozen,
    pool: { deposited: child.pool.deposited, used: child.pool.used },
    memory: {
      mapped: child.u32(abi.CHILD_MAPPED_PAGES) * PAGE_SIZE,
      present: child.u32(abi.CHILD_PRESENT_PAGES) * PAGE_SIZE,
      inLargePages: child.u32(abi.CHILD_LARGE_PAGES) * PAGE_SIZE,
      changes: Number(child.u64(abi.CHILD_MAP_CHANGES)),
      ranges: () => inspectRanges(child),
    },
    vps: child.vps().map(inspectChildVp),
    doorbells,
  } satisfies InspectNode;
}

/** Which parts of the parent's RAM are deposited, and which each child can reach. */
export function inspectRam(area: NestedArea) {
  const children = area.children().map((child) => {
    const reached = new Uint8Array(PAGE_COUNT);
    for (const [, entries] of child.memory.stage.leaves()) {
      for (const entry of entries) if (entry & STAGE_READABLE) reached[entry >>> 12] = 1;
    }
    return { id: Number(child.id), ...surveyRam(area.shared, (page) => reached[page]) };
  });
  return { deposited: surveyRam(area.shared, (page) => area.deposits[page]), children };
}
