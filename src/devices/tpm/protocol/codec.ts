// The TPM's structures are big-endian, and most have no fixed size. A codec reads and writes one, and refuses values that it may not hold.

import * as wire from "../../../base/wire.ts";
import { type RcName, refuse } from "./errors.ts";

export const EMPTY: Uint8Array = new Uint8Array();

export class Reader {
  readonly #bytes: Uint8Array;
  #at = 0;

  constructor(bytes: Uint8Array) {
    this.#bytes = bytes;
  }

  get left(): number {
    return this.#bytes.length - this.#at;
  }

  take(count: number): Uint8Array {
    if (count > this.left) refuse("INSUFFICIENT");
    return new Uint8Array(this.#bytes.subarray(this.#at, (this.#at += count)));
  }

  rest(): Uint8Array {
    return this.take(this.left);
  }
}

export interface Codec<Value> {
  read(reader: Reader): Value;
  write(value: Value): Uint8Array;
  /** Whether the value begins with its size, as a TPM2B does. A session can encrypt only such a parameter. */
  readonly isSized?: boolean;
}

export type Codecs = Readonly<Record<string, Codec<unknown>>>;
export type ValueOf<C> = C extends Codec<infer Value> ? Value : never;
export type ValuesOf<Fields> = { -readonly [Name in keyof Fields]: ValueOf<Fields[Name]> };

export function join(...parts: Uint8Array[]): Uint8Array {
  return wire.concatBytes(parts);
}

function integer<Value>(field: wire.Field<Value>): Codec<Value> {
  return {
    read: (reader) => field.get(reader.take(field.size), 0, false),
    write(value) {
      const bytes = new Uint8Array(field.size);
      field.set(bytes, 0, value, false);
      return bytes;
    },
  };
}

export const u8 = integer(wire.u8);
export const u16 = integer(wire.u16);
export const u32 = integer(wire.u32);
export const u64 = integer(wire.u64);

export function checked<Value>(codec: Codec<Value>, isValid: (value: Value) => boolean, rc: RcName): Codec<Value> {
  return {
    ...codec,
    read(reader) {
      const value = codec.read(reader);
      return isValid(value) ? value : refuse(rc);
    },
  };
}

export function oneOf(values: readonly number[], rc: RcName, codec = u16): Codec<number> {
  return checked(codec, (value) => values.includes(value), rc);
}

/** A set of bits, in which only those of `known` may be set. */
export function flags(known: Readonly<Record<string, number>>, codec = u32): Codec<number> {
  const mask = Object.values(known).reduce((all, bit) => all | bit);
  return checked(codec, (value) => (value & ~mask) === 0, "RESERVED_BITS");
}

export const yesNo: Codec<boolean> = {
  read: (reader) => oneOf([0, 1], "VALUE", u8).read(reader) === 1,
  write: (value) => u8.write(Number(value)),
};

/** Exactly `size` bytes. */
export function raw(size: number): Codec<Uint8Array> {
  return { read: (reader) => reader.take(size), write: (bytes) => bytes };
}

/** Whatever is left. It suits a part of a response that has been encoded already. */
export const rest: Codec<Uint8Array> = { read: (reader) => reader.rest(), write: (bytes) => bytes };

/** A TPM2B of up to `limit` bytes. */
export function blob(limit = 0xffff): Codec<Uint8Array> {
  const size = checked(u16, (value) => value <= limit, "SIZE");
  return { isSized: true, read: (reader) => reader.take(size.read(reader)), write: (bytes) => join(u16.write(bytes.length), bytes) };
}

/** Reads a value that must fill `bytes`. */
export function decode<Value>(codec: Codec<Value>, bytes: Uint8Array): Value {
  const reader = new Reader(bytes);
  const value = codec.read(reader);
  return reader.left === 0 ? value : refuse("SIZE");
}

/** A TPM2B that holds a structure, or nothing. */
export function sizedOrEmpty<Value>(codec: Codec<Value>): Codec<Value | undefined> {
  return {
    isSized: true,
    read(reader) {
      const [size, before] = [u16.read(reader), reader.left];
      const value = size === 0 ? undefined : codec.read(reader);
      return before - reader.left === size ? value : refuse("SIZE");
    },
    write: (value) => blob().write(value === undefined ? EMPTY : codec.write(value)),
  };
}

/** A TPM2B that holds a structure. */
export function sized<Value>(codec: Codec<Value>): Codec<Value> {
  const optional = sizedOrEmpty(codec);
  return { ...optional, read: (reader) => optional.read(reader) ?? refuse("SIZE") };
}

/** A TPML: a count, and that many items. */
export function list<Value>(item: Codec<Value>, limit = Infinity): Codec<Value[]> {
  const count = checked(u32, (value) => value <= limit, "SIZE");
  return {
    read: (reader) => Array.from({ length: count.read(reader) }, () => item.read(reader)),
    write: (values) => join(u32.write(values.length), ...values.map((value) => item.write(value))),
  };
}

export function record<Fields extends Codecs>(fields: Fields): Codec<ValuesOf<Fields>> {
  const entries = Object.entries(fields);
  return {
    read: (reader) => Object.fromEntries(entries.map(([name, codec]) => [name, codec.read(reader)])) as ValuesOf<Fields>,
    write: (value) => join(...entries.map(([name, codec]) => codec.write(value[name]))),
  };
}

/**
 * A structure with a union in it. `head` comes first, and `choose` gives the members that follow. The value is flat, and members that were
 * not chosen have their `defaults`.
 */
export function union<Head extends Codecs, Members extends object>(
  head: Head,
  defaults: Members,
  choose: (head: ValuesOf<Head>) => { [Name in keyof Members]?: Codec<Members[Name]> },
): Codec<ValuesOf<Head> & Members> {
  const first = record(head);
  const others = (value: ValuesOf<Head>): Codec<object> => record(choose(value) as Codecs);
  return {
    read(reader) {
      const value = first.read(reader);
      return { ...defaults, ...value, ...others(value).read(reader) };
    },
    write: (value) => join(first.write(value), others(value).write(value)),
  };
}
