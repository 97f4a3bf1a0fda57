import { decodeState, encodeState } from "../../../base/saved-state.ts";
import type { Lun } from "./lun.ts";
import { UnitStateSchema } from "./state_pb.ts";

/** An encoded `UnitState` for each LUN. */
export type SavedUnits = Record<number, Uint8Array>;

export function saveUnits(luns: ReadonlyMap<number, Lun>): SavedUnits {
  return Object.fromEntries(Array.from(luns, ([lun, { unit }]) => [lun, encodeState(UnitStateSchema, unit.save())]));
}

export function restoreUnits(luns: ReadonlyMap<number, Lun>, units: SavedUnits): void {
  for (const [lun, { unit }] of luns) if (units[lun]) unit.restore(decodeState(UnitStateSchema, units[lun]));
}
