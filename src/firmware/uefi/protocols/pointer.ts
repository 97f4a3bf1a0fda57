// EFI_SIMPLE_POINTER_PROTOCOL and EFI_ABSOLUTE_POINTER_PROTOCOL: UEFI specification, sections 12.5 and 12.7.

import { reserved, struct, u8, u32, u64Number } from "../../../base/wire.ts";
import { succeed } from "../call.ts";
import { EventType, Tpl } from "../events.ts";
import type { Firmware, Service, ServiceTable } from "../firmware.ts";
import type { PointerReport } from "../host.ts";
import { Status } from "../status.ts";

const SimpleMode = struct("simple pointer mode", { x: u64Number, y: u64Number, z: u64Number, left: u8, right: u8 });
const SimpleState = struct("simple pointer state", { x: u32, y: u32, z: u32, left: u8, right: u8 });
const AbsoluteMode = struct("absolute pointer mode", { least: reserved(24), x: u64Number, y: u64Number, z: u64Number, attributes: u32 });
const AbsoluteState = struct("absolute pointer state", { x: u64Number, y: u64Number, z: u64Number, buttons: u32 });
const LAST_POSITION = 0x7fff;
/** As if the screen were a quarter of a metre wide. */
const COUNTS_PER_MM = 128;
const HAS_SECOND_BUTTON = 1;

/** `encode` is given the report, and the position of the one before. */
function getState(encode: (report: PointerReport, before: { x: number; y: number }) => Uint8Array): Service {
  return async (fw, call) => {
    const [result, report, { globals }] = [call.required(1), fw.host.screen?.mouse.takeReport(), fw];
    if (!report) return fw.idleIfPolling().then(() => Status.NOT_READY);
    fw.space.write(result, encode(report, { x: globals.pointerX ?? report.x, y: globals.pointerY ?? report.y }));
    Object.assign(globals, { pointerX: report.x, pointerY: report.y });
    return Status.SUCCESS;
  };
}

export const SIMPLE_POINTER: ServiceTable = {
  Reset: succeed,
  GetPointerState: getState(({ x, y, wheel, buttons }, before) =>
    SimpleState.encode({ x: x - before.x, y: y - before.y, z: wheel, left: buttons & 1, right: (buttons >> 1) & 1 }),
  ),
};

export const ABSOLUTE_POINTER: ServiceTable = {
  Reset: succeed,
  GetAbsolutePointerState: getState(({ x, y, buttons }) => AbsoluteState.encode({ x, y, buttons: buttons & 3 })),
};

function store(fw: Firmware, table: ServiceTable, mode: Uint8Array): number {
  const event = fw.events.create(fw.nextId(), { type: EventType.notifyWait, tpl: Tpl.notify, pointer: true });
  return fw.storeInterface(table, event, fw.store(mode));
}

export function storeSimplePointer(fw: Firmware): number {
  return store(fw, SIMPLE_POINTER, SimpleMode.encode({ x: COUNTS_PER_MM, y: COUNTS_PER_MM, z: 1, left: 1, right: 1 }));
}

export function storeAbsolutePointer(fw: Firmware): number {
  return store(fw, ABSOLUTE_POINTER, AbsoluteMode.encode({ x: LAST_POSITION, y: LAST_POSITION, attributes: HAS_SECOND_BUTTON }));
}
