// The saved state of child partitions. The processors are paused, so none of them has a child's loaded.
//
// A restore builds the children with the same steps as the parent's hypercalls do. So it has their checks, and pays for all from the pools.
import { EVENT_RING_HEADS, EVENT_RING_PAGE, SINT_COUNT, UNANNOUNCED_RINGS } from "../../abi/hv-vp.ts";
import * as abi from "../../abi/nested.ts";
import { checkState, decodeState, encodeState, SavedStateError } from "../../base/saved-state.ts";
import { bytesAt, readFields, writeFields } from "../../hv/fields.ts";
import { HypercallError } from "../../hv/hypercalls/call.ts";
import type { NestedArea } from "../../hv/nested/area.ts";
import { ANY_VP, EVENT_RING_ENTRIES } from "../../hv/nested/protocol.ts";
import type { Vp } from "../../hv/vp.ts";
import { restoreChild, saveChild } from "./saved-child.ts";
import { restoreLent, restorePool, saveLent, savePool } from "./saved-parts.ts";
import { type DoorbellState, type EventRingsState, type NestedState, NestedStateSchema } from "./state_pb.ts";

const RINGS = { page: ["u64", EVENT_RING_PAGE], unannounced: ["u32", UNANNOUNCED_RINGS] } as const;
const MAX_CREATED = 2n ** 52n;

export function saveNested(area: NestedArea, vps: readonly Vp[]): Uint8Array {
  const children = area.children();
  return encodeState(NestedStateSchema, {
    created: area.u64(abi.AREA_CREATED),
    deposits: savePool(area, area.pool),
    children: children.map((child) => saveChild(area, child)),
    doorbells: area.doorbells.all().map((doorbell) => ({
      ...doorbell.spec,
      owner: children.find((child) => doorbell.isFor(child))?.id,
      trigger: doorbell.trigger,
      rung: doorbell.u32(abi.DOORBELL_RUNG) !== 0,
    })),
    statistics: saveLent(area.statisticsPages),
    rings: vps.map(({ heldRegisters: { view } }) => ({
      ...readFields(view, RINGS),
      heads: bytesAt(view, EVENT_RING_HEADS, SINT_COUNT).slice(),
    })),
    faults: area.faults.all(),
  });
}

function restoreDoorbell(area: NestedArea, saved: DoorbellState, vpCount: number): void {
  checkState((saved.vp === ANY_VP || saved.vp < vpCount) && (saved.owner || !saved.trigger), "a doorbell");
  const owner = saved.owner ? area.child(saved.owner) : undefined;
  checkState(!owner || owner.state === "active", "a doorbell's child");
  const doorbell = area.doorbells.create(saved, owner);
  if (owner && saved.trigger) area.doorbells.connect(doorbell, owner, saved.trigger);
  doorbell.setU32(abi.DOORBELL_RUNG, Number(saved.rung));
  if (saved.rung) area.setU32(abi.AREA_RUNG, 1);
}

function restoreRings({ heldRegisters: { view } }: Vp, rings: EventRingsState): void {
  const { heads, unannounced } = rings;
  checkState(
    heads.length === SINT_COUNT && heads.every((head) => head < EVENT_RING_ENTRIES) && unannounced < 2 ** SINT_COUNT,
    "an event ring",
  );
  writeFields(view, RINGS, rings);
  bytesAt(view, EVENT_RING_HEADS, SINT_COUNT).set(heads);
}

function restoreAll(area: NestedArea, vps: readonly Vp[], state: NestedState): void {
  checkState(state.rings.length === vps.length, "the number of the parent's processors");
  checkState(state.created < MAX_CREATED, "the number of children");
  checkState(state.faults.length <= abi.MAX_FAULT_RULES && state.faults.every(({ status }) => status <= 0xffff), "a hypercall's failure");
  area.setU64(abi.AREA_CREATED, state.created);
  restorePool(area, area.pool, state.deposits);
  for (const child of state.children) restoreChild(area, child, vps.length);
  for (const doorbell of state.doorbells) restoreDoorbell(area, doorbell, vps.length);
  restoreLent(area, area.statisticsPages, state.statistics);
  state.rings.forEach((rings, index) => restoreRings(vps[index]!, rings));
  area.faults.replace(state.faults);
}

/** The area must be as after a reset. */
export function restoreNested(area: NestedArea, vps: readonly Vp[], bytes: Uint8Array): void {
  try {
    restoreAll(area, vps, decodeState(NestedStateSchema, bytes));
  } catch (error) {
    if (!(error instanceof HypercallError)) throw error;
    throw new SavedStateError(`the saved child partitions are damaged: ${error.message}`, { cause: error });
  }
}
