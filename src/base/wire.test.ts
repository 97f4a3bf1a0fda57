import fc from "fast-check";
import { expect, test } from "vitest";
import { GuestError } from "./errors.ts";
import { array, ascii, bytes, concatBytes, guid, reserved, struct, u8, u16, u24, u32, u64, u64Number } from "./wire.ts";

fc.configureGlobal({ seed: 1 });

const FIELDS = { a: u8, b: u16, gap: reserved(1), c: u24, d: u32, e: u64, f: u64Number };
const unsigned = (bits) => fc.integer({ min: 0, max: 2 ** bits - 1 });

test("size and offsets follow from the fields", () => {
  expect(struct("s", FIELDS)).toMatchObject({ size: 27, offsets: { a: 0, b: 1, c: 4, d: 7, e: 11, f: 19 } });
});

test.each(["little", "big"])("%s-endian fields agree with DataView, and read back", (order) => {
  const Struct = struct("s", FIELDS, order);
  const little = order === "little";
  const values = fc.record({
    a: unsigned(8),
    b: unsigned(16),
    c: unsigned(24),
    d: unsigned(32),
    e: fc.bigInt(0n, 2n ** 64n - 1n),
    f: fc.maxSafeNat(),
  });
  fc.assert(
    fc.property(values, (value) => {
      const encoded = Struct.encode(value);
      const view = new DataView(encoded.buffer);
      expect([view.getUint16(1, little), view.getUint32(7, little)]).toEqual([value.b, value.d]);
      expect([view.getBigUint64(11, little), view.getBigUint64(19, little)]).toEqual([value.e, BigInt(value.f)]);
      expect(Struct.read(encoded)).toEqual(value);
    }),
  );
});

test("a short buffer gives a guest error that names the structure", () => {
  const Header = struct("packet header", { kind: u32 });
  expect(() => Header.read(new Uint8Array(6), 3)).toThrow(new GuestError("packet header is truncated: 3 of 4 bytes"));
  expect(() => Header.read(new Uint8Array(6), -1)).toThrow(GuestError);
  expect(() => Header.write(new Uint8Array(3), {})).toThrow(GuestError);
});

test("write changes only the fields that it is given", () => {
  const target = new Uint8Array(5).fill(9);
  struct("s", { a: u8, b: u16, c: u8 }).write(target, { b: 0x0102 }, 1);
  expect([...target]).toEqual([9, 9, 2, 1, 9]);
});

test("structures nest, with arrays, text and GUIDs", () => {
  const Outer = struct("outer", { name: ascii(4), id: guid, items: array(struct("item", { n: u16 }), 2) });
  const value = { name: "ab", id: "ba6163d9-04a1-4d29-b605-72e2ffb1dc7f", items: [{ n: 1 }, { n: 2 }] };
  const encoded = Outer.encode(value);
  expect(Buffer.from(encoded).toString("hex")).toBe("61620000d96361baa104294db60572e2ffb1dc7f01000200");
  expect(Outer.read(encoded)).toEqual(value);
  expect(() => Outer.encode({ name: "abcde" })).toThrow(RangeError);
  expect(() => Outer.encode({ items: [{}, {}, {}] })).toThrow(RangeError);
});

test("bytes are read as a copy, even from a Buffer", () => {
  const source = Buffer.from([1, 2]);
  const { data } = struct("s", { data: bytes(2) }).read(source);
  source.fill(0);
  expect([...data]).toEqual([1, 2]);
});

test("concatBytes joins in order", () => {
  expect([...concatBytes([[1], new Uint8Array(0), Uint8Array.of(2, 3)])]).toEqual([1, 2, 3]);
});
