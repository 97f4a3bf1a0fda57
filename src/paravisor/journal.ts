// The guest's open requests, in shared memory. A request has left the guest's ring when the paravisor works on
// it, so without this a paravisor that died would take it along.
//
// A worker can end between any two instructions. So before it moves a ring's index it notes where that index
// is, and whoever comes next can tell from the ring whether the move took place.

import { MAX_IN_FLIGHT } from "../devices/storvsp/request-queue.ts";
import type { Packet } from "../vmbus/ring.ts";

const [FREE, TAKING, OPEN, ANSWERING] = [0, 1, 2, 3];
/** The u32 fields of a slot. The packet's bytes follow them. */
const Field = { STATE: 0, INDEX: 1, PROGRESS: 2, SERIAL: 3, TYPE: 4, ID_LOW: 5, ID_HIGH: 6, EXTENSION: 7, PAYLOAD: 8 } as const;
const FIELDS_SIZE = 64;
/** Four times what the largest transfer's pages take. Any more is cut off, and would fail if it had to be repeated. */
const SLOT_SIZE = 8192;
const MAX_PAYLOAD = 64;
/** Besides those in flight, one that is being answered at once. */
const SLOTS = MAX_IN_FLIGHT + 1;
/** Slot 0 is the header. */
const HEADER = 0;

/** How far the guest's driver has come, as of the last reply that it was given. */
export interface Progress {
  readonly phase: number;
  readonly version: number;
  readonly scanned: boolean;
}

export interface OpenRequest {
  readonly slot: number;
  readonly packet: Packet;
}

const pack = ({ phase, version, scanned }: Progress): number => (version << 16) | (scanned ? 0x100 : 0) | phase;

export class Journal {
  readonly buffer: SharedArrayBuffer;
  readonly #words: Uint32Array;
  readonly #bytes: Uint8Array;

  constructor(buffer = new SharedArrayBuffer((1 + SLOTS) * SLOT_SIZE)) {
    this.buffer = buffer;
    this.#words = new Uint32Array(buffer);
    this.#bytes = new Uint8Array(buffer);
  }

  get progress(): Progress {
    const word = this.#get(HEADER, Field.PROGRESS);
    return { phase: word & 0xff, version: word >>> 16, scanned: (word & 0x100) !== 0 };
  }

  /** For a channel that has just been opened or restored. */
  reset(progress: Progress): void {
    for (let slot = 1; slot <= SLOTS; slot++) this.#set(slot, Field.STATE, FREE);
    this.#set(HEADER, Field.PROGRESS, pack(progress));
  }

  /** Call it before the packet leaves the ring, and `taken` after. Returns its slot. */
  taking({ type, transactionId, extension, payload }: Packet, readIndex: number): number {
    let slot = 1;
    while (this.#get(slot, Field.STATE) !== FREE) if (++slot > SLOTS) throw new Error("the journal is full");
    const head = payload.subarray(0, MAX_PAYLOAD);
    const pages = extension.subarray(0, SLOT_SIZE - FIELDS_SIZE - MAX_PAYLOAD);
    this.#bytes.set(head, slot * SLOT_SIZE + FIELDS_SIZE);
    this.#bytes.set(pages, slot * SLOT_SIZE + FIELDS_SIZE + MAX_PAYLOAD);
    const serial = Atomics.add(this.#words, Field.SERIAL, 1);
    const id = [Number(transactionId & 0xffff_ffffn), Number(transactionId >> 32n)];
    this.#words.set([readIndex, 0, serial, type, ...id, pages.length, head.length], (slot * SLOT_SIZE) / 4 + Field.INDEX);
    this.#set(slot, Field.STATE, TAKING);
    return slot;
  }

  taken(slot: number): void {
    this.#set(slot, Field.STATE, OPEN);
  }

  /** Call it before the reply enters the ring, and then `answered` or, if it did not fit, `taken`. */
  answering(slot: number, writeIndex: number, progress: Progress): void {
    this.#set(slot, Field.INDEX, writeIndex);
    this.#set(slot, Field.PROGRESS, pack(progress));
    this.#set(slot, Field.STATE, ANSWERING);
  }

  answered(slot: number): void {
    this.#set(HEADER, Field.PROGRESS, this.#get(slot, Field.PROGRESS));
    this.#set(slot, Field.STATE, FREE);
  }

  /** Finishes or undoes the step in which a worker ended, given the rings' indexes as they are now. */
  recover(readIndex: number, writeIndex: number): void {
    for (let slot = 1; slot <= SLOTS; slot++) {
      const [state, index] = [this.#get(slot, Field.STATE), this.#get(slot, Field.INDEX)];
      if (state === TAKING) this.#set(slot, Field.STATE, index === readIndex ? FREE : OPEN);
      else if (state === ANSWERING && index === writeIndex) this.taken(slot);
      else if (state === ANSWERING) this.answered(slot);
    }
  }

  /** Oldest first. */
  openRequests(): OpenRequest[] {
    const slots = Array.from({ length: SLOTS }, (_, i) => i + 1).filter((slot) => this.#get(slot, Field.STATE) !== FREE);
    slots.sort((a, b) => (this.#get(a, Field.SERIAL) - this.#get(b, Field.SERIAL)) | 0);
    return slots.map((slot) => {
      const payload = slot * SLOT_SIZE + FIELDS_SIZE;
      const extension = payload + MAX_PAYLOAD;
      const packet = {
        type: this.#get(slot, Field.TYPE),
        flags: 0,
        transactionId: (BigInt(this.#get(slot, Field.ID_HIGH)) << 32n) | BigInt(this.#get(slot, Field.ID_LOW)),
        extension: this.#bytes.slice(extension, extension + this.#get(slot, Field.EXTENSION)),
        payload: this.#bytes.slice(payload, payload + this.#get(slot, Field.PAYLOAD)),
      };
      return { slot, packet };
    });
  }

  #get(slot: number, field: number): number {
    return Atomics.load(this.#words, (slot * SLOT_SIZE) / 4 + field);
  }

  #set(slot: number, field: number, value: number): void {
    Atomics.store(this.#words, (slot * SLOT_SIZE) / 4 + field, value);
  }
}
