// The pools of deposited pages, and the memory that a parent maps for a child.
import { CHILD_MAP_CHANGES, CHILD_TRACKS_ACCESS } from "../../../abi/nested.ts";
import * as stage from "../../../abi/second-stage.ts";
import { hex } from "../../../base/inspect.ts";
import { u64Number } from "../../../base/wire.ts";
import { HypercallError, type Reps } from "../../hypercalls/call.ts";
import { PARTITION_SELF } from "../../hypercalls/protocol.ts";
import { STAGE_PAGES } from "../../second-stage.ts";
import type { Child } from "../child.ts";
import type { Parent } from "../parent.ts";
import * as wire from "../protocol.ts";
import { listCall, type ParentCalls } from "./declare.ts";

const { MAP, ACCESS_STATE } = wire;
const KNOWN_MAP_FLAGS = Object.values(MAP).reduce((all, flag) => all | flag, 0);
const LARGE_PAGE = stage.STAGE_TABLE_ENTRIES;

function invalid(message: string): HypercallError {
  return new HypercallError("invalidParameter", message);
}

function pageIn({ input }: Reps, index: number): number {
  return u64Number.get(input, index * u64Number.size, true);
}

function checkRange(page: number, count: number, unit: number): void {
  if (page % unit !== 0) throw new HypercallError("invalidAlignment", `page ${hex(page)} does not start 2 MiB`);
  if (page + count * unit > STAGE_PAGES) throw invalid(`the pages from ${hex(page)} leave the child's address space`);
}

/** Whether user mode may run a page follows from whether the kernel may, as on Hyper-V without mode-based execution control. */
function bitsOf(flags: number): number {
  if (flags & ~KNOWN_MAP_FLAGS) throw invalid(`unknown flags are set in ${hex(flags)}`);
  const rights = flags & (MAP.read | MAP.write | MAP.execute | MAP.userExecute);
  if (rights === 0) return 0;
  if (flags & MAP.noAccess || !(flags & MAP.read)) throw invalid(`no page can have the rights ${hex(flags)}`);
  const optional = (flags & MAP.write ? stage.STAGE_WRITABLE : 0) | (flags & MAP.execute ? stage.STAGE_EXECUTABLE : 0);
  return stage.STAGE_READABLE | optional | (flags & MAP.large ? stage.STAGE_LARGE : 0);
}

/** Linux takes a child's memory away only after it has finalized the child, and that is then done already. */
function childToChange(parent: Parent, id: bigint, takesAway: boolean): Child | undefined {
  const child = parent.heldChild(id, takesAway ? ["active", "finalized"] : ["active"]);
  child.setU64(CHILD_MAP_CHANGES, child.u64(CHILD_MAP_CHANGES) + 1n);
  return child.state === "active" ? child : undefined;
}

export const MEMORY_CALLS = {
  depositMemory: listCall({ header: wire.PartitionInput, inputSize: u64Number.size }, (parent, { partition }, reps) => {
    const { pool } = partition === PARTITION_SELF ? parent.area : parent.child(partition, ["created", "active"]);
    pool.deposit(Array.from({ length: reps.count - reps.done }, (_, index) => parent.area.hostPage(pageIn(reps, reps.done + index))));
    reps.done = reps.count;
  }),

  withdrawMemory: listCall({ header: wire.WithdrawInput, outputSize: u64Number.size }, ({ area }, { partition }, reps) => {
    const { pool } = partition === PARTITION_SELF ? area : area.child(partition);
    for (; reps.done < reps.count; reps.done++) {
      const page = pool.withdraw();
      if (page === undefined) throw new HypercallError("noResources", "the pool has no more free pages");
      u64Number.set(reps.output, reps.done * u64Number.size, area.parentPage(page), true);
    }
  }),

  mapGpaPages: listCall({ header: wire.MapInput, inputSize: u64Number.size }, (parent, { partition, page, flags }, reps) => {
    const [bits, unit] = [bitsOf(flags), flags & MAP.large ? LARGE_PAGE : 1];
    checkRange(page, reps.count, unit);
    const child = childToChange(parent, partition, bits === 0);
    for (; reps.done < reps.count; reps.done++) {
      const source = pageIn(reps, reps.done);
      if (bits) checkRange(source, 1, unit);
      child?.memory.map(page + reps.done * unit, unit, bits && parent.area.keptPage(source, unit), bits);
    }
  }),

  unmapGpaPages: listCall({ header: wire.MapInput }, (parent, { partition, page, flags }, reps) => {
    if (flags & ~wire.UNMAP_LARGE) throw invalid(`unknown flags are set in ${hex(flags)}`);
    const unit = flags ? LARGE_PAGE : 1;
    checkRange(page, reps.count, unit);
    childToChange(parent, partition, true)?.memory.unmap(page + reps.done * unit, (reps.count - reps.done) * unit);
    reps.done = reps.count;
  }),

  getGpaPagesAccessStates: listCall({ header: wire.AccessStatesInput, outputSize: 1 }, (parent, { partition, flags, page }, reps) => {
    const bits = (accessed: number, dirty: number): number =>
      (flags & accessed ? stage.STAGE_ACCESSED : 0) | (flags & dirty ? stage.STAGE_DIRTY : 0);
    const [clear, set] = [bits(ACCESS_STATE.clearAccessed, ACCESS_STATE.clearDirty), bits(ACCESS_STATE.setAccessed, ACCESS_STATE.setDirty)];
    if (flags >= ACCESS_STATE.setDirty * 2 || clear & set) throw invalid(`the flags ${hex(flags)} are unknown or contradict each other`);
    checkRange(page, reps.count, 1);
    const child = parent.heldChild(partition);
    if (!child.u32(CHILD_TRACKS_ACCESS)) throw new HypercallError("operationDenied", "the child's accesses are not tracked");
    for (; reps.done < reps.count; reps.done++) {
      reps.output[reps.done] = child.memory.exchangeUse(page + reps.done, clear, set) / stage.STAGE_ACCESSED;
    }
  }),
} satisfies ParentCalls;
