// The device path utilities, and paths as text: UEFI specification, sections 10.5 and 10.6.
// These return pointers and sizes, so a failure is a zero and not a status.

import { GuestError } from "../../../base/errors.ts";
import type { Call } from "../call.ts";
import { type DevicePath, encodeDevicePath, encodeNode, Node, NodeHeader, type PathNode } from "../device-path.ts";
import { devicePathToText, nodeToText } from "../device-path-text.ts";
import type { Firmware, Service, ServiceTable } from "../firmware.ts";
import { encodeUcs2 } from "../text.ts";

const END_INSTANCE: PathNode = { kind: Node.endInstance, data: new Uint8Array() };

function orZero(compute: (fw: Firmware, call: Call) => number): Service {
  return (fw, call) => {
    try {
      return compute(fw, call);
    } catch (error) {
      if (error instanceof GuestError) return 0;
      throw error;
    }
  };
}

/** Reads a device path. A null pointer gives the empty path. */
function pathAt({ space }: Firmware, address: number): PathNode[] {
  return address ? space.path(address) : [];
}

function nodeAt({ space }: Firmware, address: number): PathNode {
  const { type, subtype, length } = space.get(address, NodeHeader);
  return { kind: (type << 8) | subtype, data: space.read(address + NodeHeader.size, length - NodeHeader.size) };
}

function store(fw: Firmware, path: DevicePath): number {
  return fw.store(encodeDevicePath(path));
}

function nextInstance(fw: Firmware, call: Call): number {
  const cursor = call.required(0);
  const start = fw.space.pointer(cursor);
  call.output(1, 0);
  if (start === 0) return 0;
  const path = fw.space.path(start);
  const end = path.findIndex(({ kind }) => kind === Node.endInstance);
  const instance = encodeDevicePath(end < 0 ? path : path.slice(0, end));
  fw.space.setPointer(cursor, end < 0 ? 0 : start + instance.length);
  call.output(1, instance.length);
  return fw.store(instance);
}

function createNode(fw: Firmware, call: Call): number {
  const [kind, length] = [((call.u32(0) & 0xff) << 8) | (call.u32(1) & 0xff), call.u32(2) & 0xffff];
  return length < NodeHeader.size ? 0 : fw.store(encodeNode({ kind, data: new Uint8Array(length - NodeHeader.size) }));
}

export const PATH_UTILITIES: ServiceTable = {
  GetDevicePathSize: orZero((fw, call) => encodeDevicePath(fw.space.path(call.required(0))).length),
  DuplicateDevicePath: orZero((fw, call) => store(fw, fw.space.path(call.required(0)))),
  AppendDevicePath: orZero((fw, call) => store(fw, [...pathAt(fw, call.pointer(0)), ...pathAt(fw, call.pointer(1))])),
  AppendDeviceNode: orZero((fw, call) =>
    store(fw, [...pathAt(fw, call.pointer(0)), ...(call.pointer(1) ? [nodeAt(fw, call.pointer(1))] : [])]),
  ),
  AppendDevicePathInstance: orZero((fw, call) =>
    store(fw, [...(call.pointer(0) ? [...fw.space.path(call.pointer(0)), END_INSTANCE] : []), ...fw.space.path(call.required(1))]),
  ),
  GetNextDevicePathInstance: orZero(nextInstance),
  IsDevicePathMultiInstance: orZero((fw, call) => Number(pathAt(fw, call.pointer(0)).some(({ kind }) => kind === Node.endInstance))),
  CreateDeviceNode: orZero(createNode),
};

export const PATH_TO_TEXT: ServiceTable = {
  ConvertDeviceNodeToText: orZero((fw, call) => fw.store(encodeUcs2(nodeToText(nodeAt(fw, call.required(0)))))),
  ConvertDevicePathToText: orZero((fw, call) => fw.store(encodeUcs2(devicePathToText(fw.space.path(call.required(0)))))),
};
