import { byKey, hex, type InspectNode } from "../../base/inspect.ts";
import { formatSize } from "../../base/size.ts";
import { nameIn } from "../../base/trace.ts";
import { formatRange } from "../../memory/range.ts";
import { devicePathToText } from "./device-path-text.ts";
import type { Firmware } from "./firmware.ts";
import { protocolName } from "./guids.ts";
import { EventType } from "./measure/event-log.ts";
import { MEMORY_TYPES } from "./pages.ts";
import { pathOf } from "./services/protocols.ts";

function inspectHandle(fw: Firmware, handle: number): InspectNode {
  // After boot services have ended, the memory that held the paths belongs to the operating system.
  const path = fw.globals.exited ? undefined : pathOf(fw, handle);
  return { path: path && devicePathToText(path), protocols: fw.handles.on(handle).map(({ guid }) => protocolName(guid)) };
}

export function inspectFirmware(fw: Firmware): InspectNode {
  const { globals, candidates, attempts, events } = fw;
  return {
    phase: globals.exited ? "runtime" : "boot",
    systemTable: hex(globals.data),
    booting: candidates[0]?.name,
    attempts: attempts.map(({ name, result }) => ({ name, result })),
    lastFailure: globals.failure || undefined,
    images: () =>
      Array.from(fw.images.values(), ({ name, base, size, started }) => ({
        name,
        range: formatRange({ start: base, end: base + size }),
        started,
      })),
    devices: () => fw.devices.map(({ name, size, system, fat }) => ({ name, size: formatSize(size), system, fat })),
    memoryMap: () => fw.pages.map().map((range) => `${formatRange(range)} ${MEMORY_TYPES[range.type] ?? hex(range.type)}`),
    handles: () => byKey(fw.handles.all().map((handle) => [hex(handle), () => inspectHandle(fw, handle)])),
    tpl: events.tpl,
    events: events.all.size,
    openFiles: fw.files.size,
  };
}

/** The event log in words. It is empty on a machine without a TPM. */
export function inspectMeasurements(fw: Firmware | undefined): { pcr: number; type: string; description: string }[] {
  return (fw?.eventLog?.entries ?? []).map(({ pcr, type, description }) => ({
    pcr,
    type: nameIn(EventType, type) ?? hex(type),
    description,
  }));
}
