// Guest memory as the caller of a service sees it.

import { GuestError } from "../../base/errors.ts";
import type { Guid } from "../../base/guid.ts";
import { hex } from "../../base/inspect.ts";
import { alignDown, PAGE_SIZE } from "../../base/size.ts";
import { concatBytes, type Field, guid, u32, u64 } from "../../base/wire.ts";
import type { GuestMemory } from "../../memory/guest-memory.ts";
import { type PathNode, readDevicePath } from "./device-path.ts";
import { decodeUcs2 } from "./text.ts";

/** A pointer is read as signed, so that a kernel's high addresses also fit a number exactly. The same field type serves for a UINTN. */
export const pointer: Field<number> = {
  size: 8,
  get: (source, at) => (u32.get(source, at + 4, true) | 0) * 2 ** 32 + u32.get(source, at, true),
  set(target, at, value) {
    u32.set(target, at, value, true);
    u32.set(target, at + 4, Math.floor(value / 2 ** 32), true);
  },
};

export function encodePointers(values: readonly number[]): Uint8Array {
  const bytes = new Uint8Array(values.length * pointer.size);
  values.forEach((value, index) => pointer.set(bytes, index * pointer.size, value, true));
  return bytes;
}

export const MAX_STRING_LENGTH = 0x1_0000;
/** The limit on the size of one argument of a run-time service. */
const MAX_VIRTUAL_ACCESS = 0x100_0000;
const STRING_CHUNK = 256;
const [PRESENT, LARGE_PAGE, FRAME_BITS] = [1n, 0x80n, 0x000f_ffff_ffff_f000n];

/** During boot services an address is physical. After them it goes through the caller's page tables. */
export class AddressSpace {
  readonly #memory: GuestMemory;
  readonly #pageTables: () => bigint | undefined;

  /** `pageTables` returns CR3 when addresses need translating, and undefined while they are physical. */
  constructor(memory: GuestMemory, pageTables: () => bigint | undefined) {
    this.#memory = memory;
    this.#pageTables = pageTables;
  }

  read(address: number, length: number): Uint8Array {
    const parts = this.#resolve(address, length).map(([gpa, count]) => this.#memory.readBytes(gpa, count));
    return parts.length === 1 ? parts[0]! : concatBytes(parts);
  }

  write(address: number, bytes: Uint8Array): void {
    let at = 0;
    for (const [gpa, count] of this.#resolve(address, bytes.length)) this.#memory.write(gpa, bytes.subarray(at, (at += count)));
  }

  get<Value>(address: number, type: Field<Value, never>): Value {
    return type.get(this.read(address, type.size), 0, true);
  }

  set<Input>(address: number, type: Field<unknown, Input>, value: NoInfer<Input>): void {
    const bytes = new Uint8Array(type.size);
    type.set(bytes, 0, value, true);
    this.write(address, bytes);
  }

  pointer(address: number): number {
    return this.get(address, pointer);
  }

  setPointer(address: number, value: number): void {
    this.set(address, pointer, value);
  }

  size(address: number): number {
    return Number(this.get(address, u64));
  }

  guid(address: number): Guid {
    return this.get(address, guid);
  }

  string(address: number): string {
    let text = "";
    for (let at = address; text.length <= MAX_STRING_LENGTH;) {
      // Each read stops at the end of a page, because the next page may not be mapped.
      const length = Math.min(STRING_CHUNK, Math.max(2, alignDown(alignDown(at, PAGE_SIZE) + PAGE_SIZE - at, 2)));
      const part = decodeUcs2(this.read(at, length));
      text += part;
      if (part.length * 2 < length) return text;
      at += length;
    }
    throw new GuestError(`the string at ${hex(address)} has no end`);
  }

  path(address: number): PathNode[] {
    return readDevicePath((offset, length) => this.read(address + offset, length));
  }

  #resolve(address: number, length: number): [gpa: number, length: number][] {
    const root = this.#pageTables();
    if (root === undefined) return [[address, length]];
    if (!Number.isSafeInteger(address) || length > MAX_VIRTUAL_ACCESS)
      throw new GuestError(`${length} bytes at ${hex(address)} are not memory`);
    const parts: [number, number][] = [];
    for (let at = address; at < address + length;) {
      const next = Math.min(alignDown(at, PAGE_SIZE) + PAGE_SIZE, address + length);
      parts.push([this.#translate(root, BigInt.asUintN(64, BigInt(at))), next - at]);
      at = next;
    }
    return parts;
  }

  #translate(root: bigint, address: bigint): number {
    let entry = root;
    for (let shift = 39n; ; shift -= 9n) {
      entry = this.#memory.readU64(Number((entry & FRAME_BITS) + ((address >> shift) & 511n) * 8n));
      if (!(entry & PRESENT)) throw new GuestError(`${hex(address)} is not mapped`);
      const within = (1n << shift) - 1n;
      if (shift === 12n || entry & LARGE_PAGE) return Number((entry & FRAME_BITS & ~within) | (address & within));
    }
  }
}
