// Run-time services: UEFI specification, chapter 8.

import { PAGE_SIZE } from "../../../base/size.ts";
import { struct, u8, u32 } from "../../../base/wire.ts";
import { pointer } from "../address-space.ts";
import { type Call, unsupported } from "../call.ts";
import type { Firmware, Service, ServiceTable } from "../firmware.ts";
import { EventGroup } from "../guids.ts";
import { MAX_PAGE_RANGES } from "../pages.ts";
import { relocate, Subsystem } from "../pe.ts";
import { fail, Status } from "../status.ts";
import { Data, serviceTable, SystemTable, TableHeader, updateSystemTable } from "../tables.ts";
import { fromTime, Time, toTime } from "../time.ts";
import { DESCRIPTOR_VERSION, MEMORY_RUNTIME, MemoryDescriptor } from "./memory.ts";
import * as variables from "./variables.ts";

const Capabilities = struct("time capabilities", { resolution: u32, accuracy: u32, setsToZero: u8 });
/** 50 parts in a million. */
const CLOCK_ACCURACY = 50_000_000;
const RESET_SHUTDOWN = 2;
const OPTIONAL_POINTER = 1;

const getTime: Service = ({ space, host }, call) => {
  space.set(call.required(0), Time, toTime(host.clock.time));
  if (call.pointer(1)) space.set(call.pointer(1), Capabilities, { resolution: 1, accuracy: CLOCK_ACCURACY });
};

const setTime: Service = ({ space, host }, call) => {
  host.clock.time = fromTime(space.get(call.required(0), Time)) ?? fail("INVALID_PARAMETER", "there is no such time");
};

function toVirtual({ globals }: Firmware, address: number): number | undefined {
  const mapping = globals.mappings.find(({ start, size }) => address >= start && address - start < size);
  return mapping && mapping.virtualStart + (address - mapping.start);
}

function readMappings({ space }: Firmware, call: Call): Firmware["globals"]["mappings"] {
  const [size, descriptorSize, map] = [call.size(0), call.size(1), call.required(3)];
  if (call.u32(2) !== DESCRIPTOR_VERSION || descriptorSize < MemoryDescriptor.size || size / descriptorSize > 2 * MAX_PAGE_RANGES) {
    fail("INVALID_PARAMETER", "the map is too long, or of another version");
  }
  return Array.from({ length: Math.floor(size / descriptorSize) }, (_, index) => space.get(map + index * descriptorSize, MemoryDescriptor))
    .filter(({ attributes }) => attributes & MEMORY_RUNTIME)
    .map(({ start, pages, virtualStart }) => ({ start, size: pages * PAGE_SIZE, virtualStart }));
}

/** Converts the pointers that the tables hold now to virtual addresses. A run-time driver may have put its own there. */
function convertTables(fw: Firmware): void {
  const { memory, globals } = fw;
  const convert = (address: number): number => toVirtual(fw, address) ?? address;
  const table = globals.data + Data.runtimeServices;
  const functions = Object.keys(RUNTIME_SERVICES).map((_, index) =>
    memory.readPlain(table + TableHeader.size + index * pointer.size, pointer),
  );
  memory.write(table, serviceTable("RUNTSERV", functions.map(convert)));
  const { vendor, runtimeServices, configuration } = memory.readPlain(globals.data, SystemTable);
  updateSystemTable(memory, globals.data, {
    vendor: convert(vendor),
    runtimeServices: convert(runtimeServices),
    configuration: convert(configuration),
  });
  for (const { subsystem, base, size, relocations, relocationsSize } of fw.images.values()) {
    if (subsystem !== Subsystem.runtimeDriver) continue;
    // A pointer that the driver has already converted no longer points into its image, and is left alone.
    const move = (address: bigint): bigint =>
      address >= base && address <= base + size ? address + BigInt(convert(base) - base) : address;
    relocate(memory, base, { size, relocations: { offset: relocations, size: relocationsSize } }, move);
  }
}

const setVirtualAddressMap: Service = (fw, call) => {
  const { globals, events } = fw;
  if (!globals.exited || globals.virtual) fail("UNSUPPORTED", "the map is set once, after boot services");
  if (call.step === 0) {
    globals.mappings = readMappings(fw, call);
    if ([globals.code, globals.data].some((address) => toVirtual(fw, address) === undefined)) {
      globals.mappings = [];
      fail("NO_MAPPING", "the map leaves out the firmware");
    }
    events.signalGroup(EventGroup.virtualAddressChange);
    if (events.due()) return fw.afterNotifications(1);
  }
  convertTables(fw);
  Object.assign(globals, { virtual: true, mappings: [] });
  return Status.SUCCESS;
};

const convertPointer: Service = (fw, call) => {
  const place = call.required(1);
  const address = fw.space.pointer(place);
  if (address !== 0) fw.space.setPointer(place, toVirtual(fw, address) ?? fail("NOT_FOUND", "the address is not in the new map"));
  else if (!(call.u32(0) & OPTIONAL_POINTER)) fail("INVALID_PARAMETER", "the pointer is null");
};

const getNextHighMonotonicCount: Service = async (fw, call) => {
  const result = call.required(0);
  const high = await variables.nextHighCount(fw);
  fw.globals.monotonicCount = BigInt(high) << 32n;
  fw.space.set(result, u32, high);
};

export const RUNTIME_SERVICES: ServiceTable = {
  GetTime: getTime,
  SetTime: setTime,
  GetWakeupTime: unsupported,
  SetWakeupTime: unsupported,
  SetVirtualAddressMap: setVirtualAddressMap,
  ConvertPointer: convertPointer,
  GetVariable: variables.getVariable,
  GetNextVariableName: variables.getNextVariableName,
  SetVariable: variables.setVariable,
  GetNextHighMonotonicCount: getNextHighMonotonicCount,
  ResetSystem: ({ host }, call) => host.power(call.u32(0) === RESET_SHUTDOWN ? "power-off" : "reset"),
  UpdateCapsule: unsupported,
  QueryCapsuleCapabilities: unsupported,
  QueryVariableInfo: variables.queryVariableInfo,
};
