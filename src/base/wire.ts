// Packed binary structures. Each is declared once, and its size, offsets and accessors follow:
//
//   const Header = struct("packet header", { kind: u16, flags: u16, id: u64 });
//   const { kind, id } = Header.read(bytes);
//   const reply = Header.encode({ kind: 2, id });

import { GuestError } from "./errors.ts";
import { GUID_SIZE, type Guid, guidFromBytes, guidToBytes } from "./guid.ts";

/** How one field is stored. The structure has checked the bounds before it calls `get` or `set`. */
export interface Field<Value, Input = Value> {
  readonly size: number;
  get(bytes: Uint8Array, at: number, littleEndian: boolean): Value;
  set(bytes: Uint8Array, at: number, value: Input, littleEndian: boolean): void;
}

type Fields = Record<string, Field<unknown, never>>;
type Values<F extends Fields> = { [Name in keyof F]: ReturnType<F[Name]["get"]> };
type Inputs<F extends Fields> = { [Name in keyof F]?: Parameters<F[Name]["set"]>[2] };

/** A structure is a field too, so structures nest. */
export interface Struct<Value, Input = Partial<Value>> extends Field<Value, Input> {
  readonly offsets: { readonly [Name in keyof Value]: number };
  /** Copies every field out. Throws `GuestError` if `bytes` is too short. */
  read(bytes: Uint8Array, offset?: number): Value;
  /** Stores the given fields, and leaves the others as they are. */
  write(bytes: Uint8Array, value: Input, offset?: number): void;
  /** New bytes with the given fields, and zeros elsewhere. */
  encode(value: Input): Uint8Array;
}

/** What a structure reads as: `type Header = ValueOf<typeof Header>`. */
export type ValueOf<S extends Field<unknown, never>> = ReturnType<S["get"]>;

// Bytes are combined by hand because making a DataView costs more than reading a small structure.
function unsigned(size: number): Field<number> {
  return {
    size,
    get(source, at, littleEndian) {
      let value = 0;
      for (let i = 0; i < size; i++) value = (value << 8) | source[littleEndian ? at + size - 1 - i : at + i]!;
      return value >>> 0;
    },
    set(target, at, value, littleEndian) {
      for (let i = 0; i < size; i++) target[littleEndian ? at + i : at + size - 1 - i] = value >>> (8 * i);
    },
  };
}

export const u8: Field<number> = unsigned(1);
export const u16: Field<number> = unsigned(2);
export const u24: Field<number> = unsigned(3);
export const u32: Field<number> = unsigned(4);

export const u64: Field<bigint> = {
  size: 8,
  get(source, at, littleEndian) {
    const low = u32.get(source, littleEndian ? at : at + 4, littleEndian);
    const high = u32.get(source, littleEndian ? at + 4 : at, littleEndian);
    return high === 0 ? BigInt(low) : (BigInt(high) << 32n) | BigInt(low);
  },
  set(target, at, value, littleEndian) {
    u32.set(target, littleEndian ? at : at + 4, Number(value & 0xffff_ffffn), littleEndian);
    u32.set(target, littleEndian ? at + 4 : at, Number((value >> 32n) & 0xffff_ffffn), littleEndian);
  },
};

/** A u64 address, size or page number. Above 2^53 it rounds, and so still fails any bounds check. */
export const u64Number: Field<number> = {
  size: 8,
  get(source, at, littleEndian) {
    const high = u32.get(source, littleEndian ? at + 4 : at, littleEndian);
    return high * 2 ** 32 + u32.get(source, littleEndian ? at : at + 4, littleEndian);
  },
  set(target, at, value, littleEndian) {
    u32.set(target, littleEndian ? at : at + 4, value, littleEndian);
    u32.set(target, littleEndian ? at + 4 : at, Math.floor(value / 2 ** 32), littleEndian);
  },
};

/** A GUID is always stored in Microsoft's mixed byte order, whatever the byte order of the structure. */
export const guid: Field<Guid> = {
  size: GUID_SIZE,
  get: (source, at) => guidFromBytes(source, at),
  set: (target, at, value) => target.set(guidToBytes(value), at),
};

/** Raw bytes, read as an unshared copy. A shorter value is padded with zeros. */
export function bytes(size: number): Field<Uint8Array> {
  return {
    size,
    // slice() would not do, because it makes no copy of a Node Buffer.
    get: (source, at) => new Uint8Array(source.subarray(at, at + size)),
    set(target, at, value) {
      if (value.length > size) throw new RangeError(`${value.length} bytes do not fit a field of ${size}`);
      target.set(value, at);
      target.fill(0, at + value.length, at + size);
    },
  };
}

/** One byte a character. It is written padded with `padding`, and read up to the first NUL. */
export function ascii(size: number, padding = "\0"): Field<string> {
  const raw = bytes(size);
  return {
    size,
    get: (source, at) => String.fromCharCode(...source.subarray(at, at + size)).split("\0")[0]!,
    set(target, at, value) {
      const codes = Uint8Array.from(value.padEnd(size, padding), (character) => character.charCodeAt(0));
      raw.set(target, at, codes, true);
    },
  };
}

/** Space that the format reserves. It is neither read nor written. */
export function reserved(size: number): Field<undefined> {
  return { size, get: () => undefined, set: () => undefined };
}

/** A fixed number of elements. Writing fewer leaves the rest as they are. */
export function array<Value, Input>(element: Field<Value, Input>, count: number): Field<Value[], readonly Input[]> {
  return {
    size: element.size * count,
    get: (source, at, littleEndian) =>
      Array.from({ length: count }, (_, index) => element.get(source, at + index * element.size, littleEndian)),
    set(target, at, values, littleEndian) {
      if (values.length > count) throw new RangeError(`${values.length} elements do not fit in ${count}`);
      values.forEach((value, index) => element.set(target, at + index * element.size, value, littleEndian));
    },
  };
}

/** Declares a packed structure. `name` appears in the error for one that is cut short. */
export function struct<F extends Fields>(name: string, fields: F, byteOrder: "little" | "big" = "little"): Struct<Values<F>, Inputs<F>> {
  const littleEndian = byteOrder === "little";
  let size = 0;
  const members = Object.entries(fields).map(([key, field]) => {
    size += field.size;
    return { key, field, offset: size - field.size };
  });
  const offsets = Object.fromEntries(members.map(({ key, offset }) => [key, offset]));

  function checkRoom(buffer: Uint8Array, at: number): void {
    if (at >= 0 && at + size <= buffer.length) return;
    const available = at >= 0 ? Math.max(0, buffer.length - at) : 0;
    throw new GuestError(`${name} is truncated: ${available} of ${size} bytes`);
  }

  function read(source: Uint8Array, at = 0): Values<F> {
    checkRoom(source, at);
    const value: Record<string, unknown> = {};
    for (const { key, field, offset } of members) value[key] = field.get(source, at + offset, littleEndian);
    return value as Values<F>;
  }

  function write(target: Uint8Array, value: Inputs<F>, at = 0): void {
    checkRoom(target, at);
    for (const { key, field, offset } of members) {
      const member = value[key];
      if (member !== undefined) field.set(target, at + offset, member as never, littleEndian);
    }
  }

  function encode(value: Inputs<F>): Uint8Array {
    const target = new Uint8Array(size);
    write(target, value);
    return target;
  }

  return {
    size,
    offsets: offsets as Record<keyof F, number>,
    read,
    write,
    encode,
    get: read,
    set: (target, at, value) => write(target, value, at),
  };
}

export function concatBytes(parts: readonly ArrayLike<number>[]): Uint8Array {
  const joined = new Uint8Array(parts.reduce((total, part) => total + part.length, 0));
  let at = 0;
  for (const part of parts) {
    joined.set(part, at);
    at += part.length;
  }
  return joined;
}
