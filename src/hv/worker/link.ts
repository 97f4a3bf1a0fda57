// Links the processor's module for an arena. The module names its registers, TLBs, statics and caches by constant
// addresses, and build/cpu.wasm has those of slot 0. A custom section lists the constants, and linking adds the
// arena's address to each. asm/tools/relocations.ts makes that list.
//
// The list has one part for each unit of the module, in order. A unit is a function's body, or a whole section other
// than the code. An entry is a LEB128: the number of bytes since the previous constant, times four, plus a `Relocation`.
import { concatBytes } from "../../base/wire.ts";

export const RELOCATIONS_SECTION = "arena-relocations";

export const Relocation = {
  /** The unit has no further constants. */
  end: 0,
  /** A LEB128: the operand of an instruction, or where a data segment starts. */
  address: 1,
  /** The same, where the optimiser has turned the subtraction of an address into an addition. */
  negatedAddress: 2,
  /** Four bytes of static data. */
  pointer: 3,
} as const;

const HEADER_SIZE = 8;
const CUSTOM_SECTION = 0;
const CODE_SECTION = 10;

class Reader {
  readonly #bytes: Uint8Array;
  #at = 0;

  constructor(bytes: Uint8Array) {
    this.#bytes = bytes;
  }

  get done(): boolean {
    return this.#at >= this.#bytes.length;
  }

  /** Without a length, it takes all that is left. */
  take(length = this.#bytes.length - this.#at): Uint8Array {
    if (this.#at + length > this.#bytes.length) throw new Error("the processor's module is cut short");
    return this.#bytes.subarray(this.#at, (this.#at += length));
  }

  leb(signed = false): number {
    for (let value = 0, scale = 1; ; scale *= 0x80) {
      const byte = this.take(1)[0]!;
      value += (byte & 0x7f) * scale;
      if (byte < 0x80) return signed && byte & 0x40 ? value - scale * 0x80 : value;
    }
  }

  /** Takes bytes that follow their own length. */
  sized(): Uint8Array {
    return this.take(this.leb());
  }
}

/** Encodes a signed LEB128. One that is not negative is also a valid unsigned LEB128 of the same value. */
export function encodeLeb(value: number): number[] {
  const bytes: number[] = [];
  for (; value < -0x40 || value >= 0x40; value = Math.floor(value / 0x80)) bytes.push((value & 0x7f) | 0x80);
  return [...bytes, value & 0x7f];
}

function withLength(parts: ArrayLike<number>[]): Uint8Array {
  const contents = concatBytes(parts);
  return concatBytes([encodeLeb(contents.length), contents]);
}

export function customSection(name: string, contents: Uint8Array): Uint8Array {
  return concatBytes([[CUSTOM_SECTION], withLength([withLength([new TextEncoder().encode(name)]), contents])]);
}

export function sectionsOf(module: Uint8Array): { id: number; units: Uint8Array[] }[] {
  const sections = [];
  for (const reader = new Reader(module.subarray(HEADER_SIZE)); !reader.done;) {
    const id = reader.leb();
    const contents = new Reader(reader.sized());
    sections.push({ id, units: id === CODE_SECTION ? Array.from({ length: contents.leb() }, () => contents.sized()) : [contents.take()] });
  }
  return sections;
}

function moveUnit(unit: Uint8Array, list: Reader, distance: number): Uint8Array {
  const reader = new Reader(unit);
  const parts: ArrayLike<number>[] = [];
  for (let entry = list.leb(); entry !== Relocation.end; entry = list.leb()) {
    parts.push(reader.take(entry >> 2));
    if ((entry & 3) === Relocation.pointer) {
      const pointer = new DataView(Uint8Array.from(reader.take(4)).buffer);
      pointer.setUint32(0, pointer.getUint32(0, true) + distance, true);
      parts.push(new Uint8Array(pointer.buffer));
    } else {
      parts.push(encodeLeb(reader.leb(true) + ((entry & 3) === Relocation.address ? distance : -distance)));
    }
  }
  return withLength([...parts, reader.take()]);
}

/** Adds `distance` to every address in the list. Sections that come after those of the list are left out. */
export function moveAddresses(module: Uint8Array, relocations: Uint8Array, distance: number): Uint8Array<ArrayBuffer> {
  const list = new Reader(relocations);
  const parts: ArrayLike<number>[] = [module.subarray(0, HEADER_SIZE)];
  for (const { id, units } of sectionsOf(module)) {
    if (list.done) break;
    const moved = units.map((unit) => moveUnit(unit, list, distance));
    parts.push([id], id === CODE_SECTION ? withLength([encodeLeb(moved.length), ...moved]) : moved[0]!);
  }
  return concatBytes(parts) as Uint8Array<ArrayBuffer>;
}

/** Takes build/cpu.wasm, and returns the module for the arena at an address. */
export function linkForArena(module: Uint8Array<ArrayBuffer>, arena: number): Uint8Array<ArrayBuffer> {
  if (arena === 0) return module;
  const last = new Reader(sectionsOf(module).at(-1)!.units[0]!);
  if (new TextDecoder().decode(last.sized()) !== RELOCATIONS_SECTION) throw new Error("the processor's module has no list of relocations");
  return moveAddresses(module, last.take(), arena);
}
