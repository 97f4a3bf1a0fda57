// The machine as a flattened device tree (Devicetree Specification 0.4, chapter 5), with IGVM's extensions.

import { alignUp } from "../../base/size.ts";
import { concatBytes, struct, u32 } from "../../base/wire.ts";
import type { Platform } from "../../firmware/acpi/tables.ts";
import { rangeLength } from "../../memory/range.ts";

/** Text, 32-bit cells, or a child node. */
interface Node {
  readonly [name: string]: string | readonly number[] | Node;
}

const Header = struct(
  "device tree header",
  {
    magic: u32,
    size: u32,
    structureOffset: u32,
    stringsOffset: u32,
    reservationsOffset: u32,
    version: u32,
    oldestCompatible: u32,
    bootProcessor: u32,
    stringsSize: u32,
    structureSize: u32,
  },
  "big",
);
const TOKEN = { beginNode: 1, endNode: 2, property: 3, end: 9 } as const;
/** The list of reserved memory has only its closing entry. */
const RESERVATIONS_SIZE = 16;
const VMBUS_MESSAGE_CONNECTION = 4;

function cells(...values: number[]): Uint8Array {
  const bytes = new Uint8Array(values.length * u32.size);
  values.forEach((value, index) => u32.set(bytes, index * u32.size, value, false));
  return bytes;
}

function text(value: string): Uint8Array {
  return new TextEncoder().encode(`${value}\0`);
}

function padded(bytes: Uint8Array): Uint8Array {
  return concatBytes([bytes, new Uint8Array(alignUp(bytes.length, u32.size) - bytes.length)]);
}

function isNode(value: Node[string]): value is Node {
  return typeof value === "object" && !Array.isArray(value);
}

/** A node must list its properties before its children. */
function flatten(root: Node): Uint8Array {
  let names = "";
  const encode = (name: string, value: Node[string]): Uint8Array[] => {
    if (isNode(value)) {
      const members = Object.entries(value).flatMap((member) => encode(...member));
      return [cells(TOKEN.beginNode), padded(text(name)), ...members, cells(TOKEN.endNode)];
    }
    if (!names.includes(`${name}\0`)) names += `${name}\0`;
    const bytes = typeof value === "string" ? text(value) : cells(...value);
    return [cells(TOKEN.property, bytes.length, names.indexOf(`${name}\0`)), padded(bytes)];
  };
  const structure = concatBytes([...encode("", root), cells(TOKEN.end)]);
  const structureOffset = Header.size + RESERVATIONS_SIZE;
  const header = Header.encode({
    magic: 0xd00d_feed,
    size: structureOffset + structure.length + names.length,
    structureOffset,
    stringsOffset: structureOffset + structure.length,
    reservationsOffset: Header.size,
    version: 17,
    oldestCompatible: 16,
    stringsSize: names.length,
    structureSize: structure.length,
  });
  return concatBytes([header, new Uint8Array(RESERVATIONS_SIZE), structure, new TextEncoder().encode(names)]);
}

/** Splits each 64-bit value into two cells. */
function wide(...values: number[]): number[] {
  return values.flatMap((value) => [Math.floor(value / 2 ** 32), value % 2 ** 32]);
}

export function buildDeviceTree({ layout, processorCount = 1 }: Platform, cmdline: string): Uint8Array {
  const wideCells = { "#address-cells": [2], "#size-cells": [2] };
  const processors = Array.from({ length: processorCount }, (_, id): [string, Node] => [
    `cpu@${id.toString(16)}`,
    { device_type: "cpu", reg: [id], "numa-node-id": [0], status: "okay" },
  ]);
  const memory = layout.ram.map((range): [string, Node] => [
    `memory@${range.start.toString(16)}`,
    {
      device_type: "memory",
      reg: wide(range.start, rangeLength(range)),
      "microsoft,igvm-type": [0],
      "numa-node-id": [range.node],
    },
  ]);
  const mmio = layout.mmio.filter((range) => rangeLength(range) > 0);
  const vmbus: Node = {
    compatible: "microsoft,vmbus",
    ...wideCells,
    ranges: mmio.flatMap((range) => wide(range.start, range.start, rangeLength(range))),
    "microsoft,vtl": [0],
    "microsoft,message-connection-id": [VMBUS_MESSAGE_CONNECTION],
  };
  return flatten({
    model: "microsoft,hyperv",
    compatible: "microsoft,hyperv",
    ...wideCells,
    cpus: { "#address-cells": [1], "#size-cells": [0], ...Object.fromEntries(processors) },
    ...Object.fromEntries(memory),
    bus: { compatible: "simple-bus", ...wideCells, ranges: [], [`vmbus@${(mmio[0]?.start ?? 0).toString(16)}`]: vmbus },
    chosen: { bootargs: cmdline },
  });
}
