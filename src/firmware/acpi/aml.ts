// Builds ACPI Machine Language (ACPI 6.5, chapter 20). Each function returns the bytes of one term:
//
//   aml.device("VFS0", aml.name("_HID", aml.string("LNRO0005")), aml.name("_CRS", aml.resources(...)))

import { concatBytes, struct, u8, u16, u32, u64Number } from "../../base/wire.ts";
import { type MemoryRange, rangeLength } from "../../memory/range.ts";

export type Aml = Uint8Array;

function littleEndian(value: number | bigint, size: number): number[] {
  return Array.from({ length: size }, (_, index) => Number((BigInt(value) >> BigInt(8 * index)) & 0xffn));
}

function characters(text: string): number[] {
  return Array.from(text, (character) => character.charCodeAt(0));
}

/** Encodes an opcode, a length and a body. The length includes its own bytes. */
function sized(opcode: readonly number[], parts: readonly ArrayLike<number>[]): Aml {
  const body = concatBytes(parts);
  if (body.length + 1 < 0x40) return concatBytes([opcode, [body.length + 1], body]);
  let extra = 1;
  while (body.length + 1 + extra >= 2 ** (4 + 8 * extra)) extra++;
  const length = body.length + 1 + extra;
  return concatBytes([opcode, [(extra << 6) | (length & 0xf)], littleEndian(length >>> 4, extra), body]);
}

/** Encodes a name such as "UAR1", "\\_SB" or "\\_SB.VMOD". */
function path(text: string): Aml {
  const segments = text.replace(/^\\/, "").split(".");
  if (!segments.every((segment) => /^[A-Z_][A-Z0-9_]{0,3}$/.test(segment))) {
    throw new RangeError(`"${text}" is not an ACPI name`);
  }
  const prefix = segments.length > 2 ? [0x2f, segments.length] : segments.length === 2 ? [0x2e] : [];
  const root = text.startsWith("\\") ? [0x5c] : [];
  return concatBytes([root, prefix, ...segments.map((segment) => characters(segment.padEnd(4, "_")))]);
}

export function integer(value: number | bigint): Aml {
  if (value <= 1) return Uint8Array.of(Number(value));
  if (value <= 0xff) return Uint8Array.of(0x0a, ...littleEndian(value, 1));
  if (value <= 0xffff) return Uint8Array.of(0x0b, ...littleEndian(value, 2));
  if (value <= 0xffff_ffff) return Uint8Array.of(0x0c, ...littleEndian(value, 4));
  return Uint8Array.of(0x0e, ...littleEndian(value, 8));
}

export function string(text: string): Aml {
  if (!/^[ -~]*$/.test(text)) throw new RangeError(`"${text}" is not printable ASCII`);
  return Uint8Array.of(0x0d, ...characters(text), 0);
}

/** A Plug and Play ID such as "PNP0501", packed into an integer. */
export function eisaId(id: string): Aml {
  if (!/^[A-Z]{3}[0-9A-F]{4}$/.test(id)) throw new RangeError(`"${id}" is not an EISA ID`);
  const vendor = characters(id.slice(0, 3)).reduce((packed, letter) => (packed << 5) | (letter - 0x40), 0);
  const product = parseInt(id.slice(3), 16);
  return Uint8Array.of(0x0c, vendor >> 8, vendor, product >> 8, product);
}

export function buffer(bytes: Uint8Array): Aml {
  return sized([0x11], [integer(bytes.length), bytes]);
}

/** ASL's `Package`. */
export function list(...elements: Aml[]): Aml {
  if (elements.length > 0xff) throw new RangeError("a package holds at most 255 elements");
  return sized([0x12], [[elements.length], ...elements]);
}

export function name(text: string, value: Aml): Aml {
  return concatBytes([[0x08], path(text), value]);
}

export function scope(text: string, ...terms: Aml[]): Aml {
  return sized([0x10], [path(text), ...terms]);
}

export function device(text: string, ...terms: Aml[]): Aml {
  return sized([0x5b, 0x82], [path(text), ...terms]);
}

export function method(text: string, argumentCount: number, ...terms: Aml[]): Aml {
  return sized([0x14], [path(text), [argumentCount], ...terms]);
}

export function notify(text: string, value: number): Aml {
  return concatBytes([[0x86], path(text), integer(value)]);
}

// Resource descriptors (ACPI 6.5, section 6.4).

export function resources(...descriptors: Aml[]): Aml {
  return buffer(concatBytes([...descriptors, [0x79, 0]]));
}

export function ioPorts(first: number, count: number): Aml {
  return Uint8Array.of(0x47, 1, ...littleEndian(first, 2), ...littleEndian(first, 2), 1, count);
}

/** An edge-triggered, active-high interrupt below 16. */
export function isaInterrupt(irq: number): Aml {
  return Uint8Array.of(0x22, ...littleEndian(1 << irq, 2));
}

/** An active-high interrupt on any pin of the I/O APIC. */
export function interrupt(pin: number, trigger: "edge" | "level"): Aml {
  const consumer = 1;
  return Uint8Array.of(0x89, 6, 0, consumer | (trigger === "edge" ? 2 : 0), 1, ...littleEndian(pin, 4));
}

const FixedMemory = struct("Memory32Fixed", { tag: u8, size: u16, writable: u8, start: u32, length: u32 });

/** A device's registers, below 4 GiB. */
export function fixedMemory(start: number, length: number): Aml {
  return FixedMemory.encode({ tag: 0x86, size: FixedMemory.size - 3, writable: 1, start, length });
}

const MemoryWindow = struct("QWordMemory", {
  tag: u8,
  size: u16,
  kind: u8,
  flags: u8,
  writable: u8,
  granularity: u64Number,
  first: u64Number,
  last: u64Number,
  translation: u64Number,
  length: u64Number,
});

/** Addresses that a bus hands out to its children. */
export function memoryWindow(range: MemoryRange): Aml {
  const bothEndsFixed = 0x0c;
  return MemoryWindow.encode({
    tag: 0x8a,
    size: MemoryWindow.size - 3,
    flags: bothEndsFixed,
    writable: 1,
    first: range.start,
    last: range.end - 1,
    length: rangeLength(range),
  });
}
