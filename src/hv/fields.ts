// Copies between the fields of a saved message and the places in the shared memory that they stand for.

interface Values {
  bool: boolean;
  u8: number;
  u16: number;
  u32: number;
  u64: bigint;
}

export type Layout = Readonly<Record<string, readonly [kind: keyof Values, address: number]>>;
export type Fields<L extends Layout> = { -readonly [Name in keyof L]: Values[L[Name][0]] };

function read(view: DataView, kind: keyof Values, address: number): Values[keyof Values] {
  if (kind === "u64") return view.getBigUint64(address, true);
  if (kind === "u32") return view.getUint32(address, true);
  if (kind === "u16") return view.getUint16(address, true);
  return kind === "u8" ? view.getUint8(address) : view.getUint8(address) !== 0;
}

function write(view: DataView, kind: keyof Values, address: number, value: Values[keyof Values]): void {
  if (kind === "u64") view.setBigUint64(address, BigInt(value), true);
  else if (kind === "u32") view.setUint32(address, Number(value), true);
  else if (kind === "u16") view.setUint16(address, Number(value), true);
  else view.setUint8(address, Number(value));
}

/** A view of some bytes, at an address that counts from the start of `view`. */
export function bytesAt(view: DataView, address: number, length: number): Uint8Array {
  return new Uint8Array(view.buffer, view.byteOffset + address, length);
}

export function readFields<L extends Layout>(view: DataView, layout: L, base = 0): Fields<L> {
  const entries = Object.entries(layout).map(([name, [kind, address]]) => [name, read(view, kind, base + address)]);
  return Object.fromEntries(entries) as Fields<L>;
}

export function writeFields<L extends Layout>(view: DataView, layout: L, fields: Fields<L>, base = 0): void {
  for (const [name, [kind, address]] of Object.entries(layout)) write(view, kind, base + address, fields[name]!);
}

export function readWords(view: DataView, address: number, count: number): bigint[] {
  return Array.from({ length: count }, (_, index) => view.getBigUint64(address + index * 8, true));
}

export function writeWords(view: DataView, address: number, words: readonly bigint[]): void {
  words.forEach((word, index) => view.setBigUint64(address + index * 8, word, true));
}
