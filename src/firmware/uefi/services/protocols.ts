// Protocol handler services: UEFI specification, section 7.3.

import { GuestError } from "../../../base/errors.ts";
import { type Guid, GUID_SIZE, guidToBytes } from "../../../base/guid.ts";
import { concatBytes, struct, u32 } from "../../../base/wire.ts";
import { encodePointers, pointer } from "../address-space.ts";
import { type Call, fillBuffer } from "../call.ts";
import { type DevicePath, Node, pathSize, startsWith } from "../device-path.ts";
import type { Firmware, Service } from "../firmware.ts";
import { Protocol, protocolName } from "../guids.ts";
import { type Installed, Open } from "../handles.ts";
import { fail, Status } from "../status.ts";

export const MAX_REGISTRATIONS = 256;
export const MAX_OPENINGS = 64;
/** The limit on the number of protocols in one call. */
const MAX_PAIRS = 64;
const Search = { all: 0, byRegistration: 1, byProtocol: 2 };
const HELD = Open.byChild | Open.byDriver | Open.exclusive;
const OPEN_ATTRIBUTES: readonly number[] = [...Object.values(Open), Open.byDriver | Open.exclusive];
const OpenInformation = struct("open protocol information", { agent: pointer, controller: pointer, attributes: u32, count: u32 });

/** Returns a handle's device path, or undefined if it has none or the path is damaged. */
export function pathOf({ handles, space }: Firmware, handle: number): DevicePath | undefined {
  const address = handles.find(handle, Protocol.devicePath)?.address;
  try {
    return address ? space.path(address) : undefined;
  } catch (error) {
    if (error instanceof GuestError) return undefined;
    throw error;
  }
}

export interface Located {
  readonly installed: Installed;
  /** The part of the path that follows the device's own path. The next field says at which byte that part starts. */
  readonly rest: DevicePath;
  readonly offset: number;
}

/** Among the devices with the protocol, finds the one whose path matches the longest start of the given path. */
export function locateDevice(fw: Firmware, guid: Guid, path: DevicePath): Located | undefined {
  let best: Located | undefined;
  for (const installed of fw.handles.withProtocol(guid)) {
    const own = pathOf(fw, installed.handle);
    if (!own || !startsWith(path, own) || own.some(({ kind }) => kind === Node.endInstance)) continue;
    const offset = pathSize(own);
    if (!best || offset > best.offset) best = { installed, rest: path.slice(own.length), offset };
  }
  return best;
}

/** The variable arguments that follow the handle. */
function pairs(call: Call): [Guid, number][] {
  const found: [Guid, number][] = [];
  for (let index = 1; call.pointer(index) !== 0; index += 2) {
    if (found.push([call.guid(index), call.pointer(index + 1)]) > MAX_PAIRS) fail("INVALID_PARAMETER", "the list of protocols has no end");
  }
  return found;
}

/** Returns the interface, or fails if it may not be removed. */
function removable({ handles }: Firmware, handle: number, guid: Guid, address: number): Installed {
  const installed = handles.get(handle, guid, "NOT_FOUND");
  if (installed.address !== address) fail("NOT_FOUND", "the handle has another interface for the protocol");
  if (installed.openings.some(({ attributes }) => attributes & HELD)) fail("ACCESS_DENIED", "a driver has the protocol open");
  return installed;
}

export const installProtocolInterface: Service = ({ handles, space }, call) => {
  const result = call.required(0);
  if (call.u32(2) !== 0) fail("INVALID_PARAMETER", "only native interfaces exist");
  space.setPointer(result, handles.install(space.pointer(result), [[call.guid(1), call.pointer(3)]]));
};

export const installMultipleProtocolInterfaces: Service = (fw, call) => {
  const [result, protocols] = [call.required(0), pairs(call)];
  const path = protocols.find(([guid]) => guid === Protocol.devicePath)?.[1];
  if (path && locateDevice(fw, Protocol.devicePath, fw.space.path(path))?.rest.length === 0)
    fail("ALREADY_STARTED", "a handle already has the device path");
  if (protocols.length > 0) fw.space.setPointer(result, fw.handles.install(fw.space.pointer(result), protocols));
};

export const reinstallProtocolInterface: Service = (fw, call) => {
  const installed = removable(fw, call.pointer(0), call.guid(1), call.pointer(2));
  Object.assign(installed, { address: call.pointer(3), openings: [] });
  fw.handles.announce(installed);
};

export const uninstallProtocolInterface: Service = (fw, call) =>
  fw.handles.remove(removable(fw, call.pointer(0), call.guid(1), call.pointer(2)));

export const uninstallMultipleProtocolInterfaces: Service = (fw, call) => {
  try {
    for (const installed of pairs(call).map(([guid, address]) => removable(fw, call.pointer(0), guid, address)))
      fw.handles.remove(installed);
  } catch (error) {
    // This service has one status for every failure.
    throw error instanceof GuestError ? new GuestError(error.message) : error;
  }
};

export const handleProtocol: Service = ({ handles, space }, call) => {
  const result = call.required(2);
  space.setPointer(result, 0);
  space.setPointer(result, handles.get(call.pointer(0), call.guid(1), "UNSUPPORTED").address);
};

export const openProtocol: Service = ({ handles, space }, call) => {
  const [handle, agent, controller, attributes] = [call.pointer(0), call.pointer(3), call.pointer(4), call.u32(5)];
  const result = attributes === Open.test ? 0 : call.required(2);
  const valid =
    OPEN_ATTRIBUTES.includes(attributes) &&
    (!(attributes & HELD) || handles.has(agent)) &&
    (!(attributes & (Open.byChild | Open.byDriver)) || handles.has(controller)) &&
    (attributes !== Open.byChild || controller !== handle);
  if (!valid) fail("INVALID_PARAMETER", "the attributes, the agent and the controller do not go together");
  if (result && !handles.find(handle, call.guid(1))) space.setPointer(result, 0);
  const { address, openings } = handles.get(handle, call.guid(1), "UNSUPPORTED");
  const same = openings.find((each) => each.agent === agent && each.controller === controller && each.attributes === attributes);
  const started = same && attributes & Open.byDriver;
  if (
    !started &&
    attributes & (Open.byDriver | Open.exclusive) &&
    openings.some((each) => each.attributes & (Open.byDriver | Open.exclusive))
  ) {
    fail("ACCESS_DENIED", "another agent has the protocol open");
  }
  if (result) space.setPointer(result, address);
  if (started) return Status.ALREADY_STARTED;
  if (same) same.count = (same.count + 1) >>> 0;
  else if (openings.length >= MAX_OPENINGS) fail("OUT_OF_RESOURCES", `a protocol is opened in at most ${MAX_OPENINGS} ways`);
  else if (agent !== 0 && attributes !== Open.test) openings.push({ agent, controller, attributes, count: 1 });
  return Status.SUCCESS;
};

export const closeProtocol: Service = ({ handles }, call) => {
  const [agent, controller] = [call.pointer(2), call.pointer(3)];
  if (!handles.has(agent) || (controller !== 0 && !handles.has(controller)))
    fail("INVALID_PARAMETER", "the agent or the controller is not a handle");
  const installed = handles.get(call.pointer(0), call.guid(1), "NOT_FOUND");
  const left = installed.openings.filter((each) => each.agent !== agent || each.controller !== controller);
  if (left.length === installed.openings.length) fail("NOT_FOUND", "the agent does not have the protocol open");
  installed.openings = left;
};

export const openProtocolInformation: Service = (fw, call) => {
  const { openings } = fw.handles.get(call.pointer(0), call.guid(1), "NOT_FOUND");
  fw.space.setPointer(call.required(3), openings.length);
  fw.space.setPointer(call.required(2), fw.store(concatBytes(openings.map((opening) => OpenInformation.encode(opening)))));
};

export const protocolsPerHandle: Service = (fw, call) => {
  const guids = fw.handles.on(call.pointer(0)).map(({ guid }) => guidToBytes(guid));
  const [result, count] = [call.required(1), call.required(2)];
  // The GUIDs follow the pointers to them, so that one FreePool frees both.
  const list = fw.store(concatBytes([new Uint8Array(guids.length * pointer.size), ...guids]));
  fw.space.write(list, encodePointers(guids.map((_, index) => list + guids.length * pointer.size + index * GUID_SIZE)));
  fw.space.setPointer(result, list);
  fw.space.setPointer(count, guids.length);
};

export const registerProtocolNotify: Service = (fw, call) => {
  const { registrations } = fw.handles;
  const [guid, event, result] = [call.guid(0), fw.events.get(call.pointer(1)).id, call.required(2)];
  if (registrations.length >= MAX_REGISTRATIONS) fail("OUT_OF_RESOURCES", `there are at most ${MAX_REGISTRATIONS} registrations`);
  const id = fw.nextId();
  registrations.push({ id, guid, event, seen: id });
  fw.space.setPointer(result, id);
};

/** Calls `use` with the registration's next interface. The interface then counts as seen, unless `use` throws. */
function withUnseen({ handles }: Firmware, key: number, use: (installed: Installed) => void): void {
  const registration = handles.registrations.find(({ id }) => id === key);
  const installed = registration && handles.unseen(registration);
  if (!registration || !installed) fail("NOT_FOUND", "nothing new has been installed");
  use(installed);
  registration.seen = installed.order;
}

function search(fw: Firmware, call: Call, use: (handles: number[]) => void): void {
  const how = call.u32(0);
  if (how > Search.byProtocol) fail("INVALID_PARAMETER", `${how} is no way to search`);
  if (how === Search.byRegistration) return withUnseen(fw, call.required(2), ({ handle }) => use([handle]));
  const found = how === Search.all ? fw.handles.all() : fw.handles.withProtocol(call.guid(1)).map(({ handle }) => handle);
  use(found.length > 0 ? found : fail("NOT_FOUND", `no handle has the protocol ${protocolName(call.guid(1))}`));
}

export const locateHandle: Service = (fw, call) =>
  search(fw, call, (found) => fillBuffer(fw, call.required(3), call.pointer(4), encodePointers(found)));

export const locateHandleBuffer: Service = (fw, call) => {
  const [count, result] = [call.required(3), call.required(4)];
  fw.space.setPointer(count, 0);
  fw.space.setPointer(result, 0);
  search(fw, call, (found) => {
    fw.space.setPointer(result, fw.store(encodePointers(found)));
    fw.space.setPointer(count, found.length);
  });
};

export const locateProtocol: Service = (fw, call) => {
  const [guid, key, result] = [call.guid(0), call.pointer(1), call.required(2)];
  const use = ({ address }: Installed): void => fw.space.setPointer(result, address);
  fw.space.setPointer(result, 0);
  if (key) withUnseen(fw, key, use);
  else use(fw.handles.withProtocol(guid)[0] ?? fail("NOT_FOUND", `no handle has the protocol ${protocolName(guid)}`));
};

export const locateDevicePath: Service = (fw, call) => {
  const cursor = call.required(1);
  const start = fw.space.pointer(cursor) || fail("INVALID_PARAMETER", "the device path is null");
  const { installed, offset } =
    locateDevice(fw, call.guid(0), fw.space.path(start)) ?? fail("NOT_FOUND", "no device on the path has the protocol");
  fw.space.setPointer(call.required(2), installed.handle);
  fw.space.setPointer(cursor, start + offset);
};
