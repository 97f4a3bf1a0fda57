// The buffer that a guest gives its NIC for all that it receives. The host cuts it into slots, and lends them out until the guest has
// read them.

import { GuestError } from "../../../base/errors.ts";
import { checkState } from "../../../base/saved-state.ts";
import { alignUp, PAGE_SIZE } from "../../../base/size.ts";
import type { GuestMemory } from "../../../memory/guest-memory.ts";
import type { PagedRange } from "../../../memory/paged-range.ts";
import { VLAN_TAG_SIZE } from "../../../net/packets.ts";
import { Fragment, Info, InfoType, Rndis, RndisHeader, RndisPacket } from "./protocol.ts";

/** A frame follows its header and its records at this offset in a slot. */
const DATA_AT = 128;
const RECORD_SIZE = Info.size + 4;
/** Linux offers 31 MiB at most. */
const MAX_SLOTS = 16_384;
/** A frame of 64 KiB takes up to 17 slots, so a smaller buffer gets only single segments. */
const MIN_SLOTS_TO_COALESCE = 64;

/** A frame on its way to the guest, with the values of its records by their types. */
export interface Arrival {
  readonly bytes: Uint8Array;
  readonly info: readonly (readonly [type: number, value: number])[];
}

/** Slots that have been filled. `ranges` has the length and the offset of each. */
export interface Filled {
  readonly slots: number[];
  readonly ranges: number[];
}

export interface BufferPlace {
  readonly gpadl: number;
  readonly id: number;
  readonly size: number;
}

export class ReceiveBuffer {
  readonly place: BufferPlace;
  readonly slotSize: number;
  readonly slotCount: number;
  readonly #memory: GuestMemory;
  readonly #pages: () => PagedRange;
  /** The slot that was given back last is used first, so few pages of the buffer are ever touched. */
  #free: number[];
  readonly #header = new Uint32Array(DATA_AT / 4);
  readonly #headerBytes = new Uint8Array(this.#header.buffer);

  /** `pages` looks the buffer up, and throws a `GuestError` once the guest has torn its GPADL down. */
  constructor(memory: GuestMemory, place: BufferPlace, pages: () => PagedRange, frameSize: number) {
    this.#memory = memory;
    this.place = place;
    this.#pages = pages;
    this.slotSize = alignUp(DATA_AT + frameSize + VLAN_TAG_SIZE, PAGE_SIZE);
    this.slotCount = Math.min(Math.floor(place.size / this.slotSize), MAX_SLOTS);
    if (this.slotCount === 0) throw new GuestError(`a receive buffer of ${place.size} bytes has no room for a frame`);
    this.#free = Array.from({ length: this.slotCount }, (_, index) => this.slotCount - 1 - index);
  }

  get freeSlots(): number {
    return this.#free.length;
  }

  get canCoalesce(): boolean {
    return this.slotCount >= MIN_SLOTS_TO_COALESCE;
  }

  slotsFor({ bytes }: Arrival): number {
    return Math.ceil(bytes.length / (this.slotSize - DATA_AT));
  }

  /** Writes a control message into a slot, of which there must be one free. */
  putMessage(message: Uint8Array, filled: Filled): void {
    this.#memory.writeRange(this.#take(message.length, filled), message);
  }

  /** Writes a frame into as many slots as `slotsFor` says, which must be free. */
  putFrame({ bytes, info }: Arrival, filled: Filled): void {
    const room = this.slotSize - DATA_AT;
    for (let at = 0; at < bytes.length; at += room) {
      const part = bytes.subarray(at, at + room);
      const place = Fragment.OF_MANY | (at === 0 ? Fragment.FIRST : 0) | (at + room >= bytes.length ? Fragment.LAST : 0);
      const records = bytes.length <= room ? info : [...(at === 0 ? info : []), [InfoType.FRAGMENT, place] as const];
      const infoOffset = records.length > 0 ? RndisPacket.size - RndisHeader.size : 0;
      this.#header.set([
        Rndis.PACKET,
        DATA_AT + part.length,
        DATA_AT - RndisHeader.size,
        part.length,
        0,
        0,
        0,
        infoOffset,
        records.length * RECORD_SIZE,
      ]);
      records.forEach(([type, value], index) =>
        this.#header.set([RECORD_SIZE, type, Info.size, value], (RndisPacket.size + index * RECORD_SIZE) / 4),
      );
      const slot = this.#take(DATA_AT + part.length, filled);
      this.#memory.writeRange(slot, this.#headerBytes);
      this.#memory.writeRange(slot.subrange(DATA_AT, part.length), part);
    }
  }

  giveBack(slots: readonly number[]): void {
    this.#free.push(...slots.toReversed());
  }

  /** Marks the slots that a saved guest holds. */
  restoreLoans(slots: readonly number[]): void {
    const [lent, before] = [new Set(slots), this.#free.length];
    this.#free = this.#free.filter((slot) => !lent.has(slot));
    checkState(this.#free.length === before - slots.length, "the slots of a NIC's receive buffer");
  }

  #take(length: number, { slots, ranges }: Filled): PagedRange {
    const slot = this.#free.pop()!;
    slots.push(slot);
    ranges.push(length, slot * this.slotSize);
    return this.#pages().subrange(slot * this.slotSize, length);
  }
}
