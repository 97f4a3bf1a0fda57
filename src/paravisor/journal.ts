// The guest's open requests, in shared memory. A request has left the guest's ring when the paravisor works on
// it, so without this a paravisor that died would take it along.
//
// A worker can end between any two instructions. So before it moves a ring's index it notes where that index
// is, and whoever comes next can tell from the ring whether the move took place.

import { MAX_IN_FLIGHT } from "../devices/storage/storvsp/request-queue.ts";
import { MAX_LUN } from "../disk/spec.ts";
import type { Packet } from "../vmbus/ring.ts";

const [FREE, TAKING, OPEN, ANSWERING] = [0, 1, 2, 3];
/** The u32 fields of a slot, of which the ID takes two. The packet's bytes follow them. */
const Field = { STATE: 0, INDEX: 1, PROGRESS: 2, SERIAL: 3, TYPE: 4, EXTENSION: 5, PAYLOAD: 6, ID: 8 } as const;
const FIELDS_SIZE = 64;
/**
 * A slot has four times the room that the largest transfer's page list needs. A longer list is cut off, so its request would fail if it had
 * to be repeated.
 */
const SLOT_SIZE = 8192;
const MAX_PAYLOAD = 64;
/** There is a slot for each request in flight, and one more for a request that is answered at once. */
const SLOTS = MAX_IN_FLIGHT + 1;
/** Slot 0 is the header. Besides the progress and the next serial number, it has these counts, and a byte for each LUN. */
const HEADER = 0;
const Count = { received: 12, sent: 13, signalsReceived: 14, signalsSent: 15 } as const;
/** These words lie beyond the LUNs' bytes. */
const RelayCount = { reads: 256, writes: 257, direct: 258, bounced: 259 } as const;
const ALL_COUNTS = { ...Count, ...RelayCount };
const RETIRED_LUNS = FIELDS_SIZE;
const LUNS = Array.from({ length: MAX_LUN + 1 }, (_, lun) => lun);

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
  readonly #ids: BigUint64Array;
  readonly #bytes: Uint8Array;

  constructor(buffer = new SharedArrayBuffer((1 + SLOTS) * SLOT_SIZE)) {
    this.buffer = buffer;
    this.#words = new Uint32Array(buffer);
    this.#ids = new BigUint64Array(buffer);
    this.#bytes = new Uint8Array(buffer);
  }

  get progress(): Progress {
    const word = this.#get(HEADER, Field.PROGRESS);
    return { phase: word & 0xff, version: word >>> 16, scanned: (word & 0x100) !== 0 };
  }

  /** The LUNs whose unit has been removed, although the guest may not know that yet. */
  get retiredLuns(): number[] {
    return LUNS.filter((lun) => this.#bytes[RETIRED_LUNS + lun] !== 0);
  }

  set retiredLuns(luns: readonly number[]) {
    for (const lun of LUNS) this.#bytes[RETIRED_LUNS + lun] = Number(luns.includes(lun));
  }

  /** The packets and signals of the guest's channel, added up over all workers. */
  get counts(): Record<keyof typeof Count, number> {
    return this.#read(Count);
  }

  /** The requests that have been passed on to the host, added up over all workers. */
  get relayed(): Record<keyof typeof RelayCount, number> {
    return this.#read(RelayCount);
  }

  count(name: keyof typeof ALL_COUNTS): void {
    this.#words[ALL_COUNTS[name]]!++;
  }

  /** Empties the journal, for a channel that has just been opened or restored. */
  reset(progress: Progress & { retiredLuns: readonly number[] }): void {
    this.retiredLuns = progress.retiredLuns;
    for (let slot = 1; slot <= SLOTS; slot++) this.#set(slot, Field.STATE, FREE);
    this.#set(HEADER, Field.PROGRESS, pack(progress));
  }

  /** Records a packet, and returns its slot. Call this before the packet leaves the ring, and `taken` afterwards. */
  taking({ type, transactionId, extension, payload }: Packet, readIndex: number): number {
    let slot = 1;
    while (this.#get(slot, Field.STATE) !== FREE) if (++slot > SLOTS) throw new Error("the journal is full");
    const head = payload.subarray(0, MAX_PAYLOAD);
    const pages = extension.subarray(0, SLOT_SIZE - FIELDS_SIZE - MAX_PAYLOAD);
    this.#bytes.set(head, slot * SLOT_SIZE + FIELDS_SIZE);
    this.#bytes.set(pages, slot * SLOT_SIZE + FIELDS_SIZE + MAX_PAYLOAD);
    const serial = Atomics.add(this.#words, Field.SERIAL, 1);
    const at = (slot * SLOT_SIZE) / 4;
    this.#words[at + Field.INDEX] = readIndex;
    this.#words[at + Field.SERIAL] = serial;
    this.#words[at + Field.TYPE] = type;
    this.#words[at + Field.EXTENSION] = pages.length;
    this.#words[at + Field.PAYLOAD] = head.length;
    this.#ids[(at + Field.ID) / 2] = transactionId;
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

  /** Returns the requests that have not been answered, oldest first. */
  openRequests(): OpenRequest[] {
    const slots = Array.from({ length: SLOTS }, (_, i) => i + 1).filter((slot) => this.#get(slot, Field.STATE) !== FREE);
    slots.sort((a, b) => (this.#get(a, Field.SERIAL) - this.#get(b, Field.SERIAL)) | 0);
    return slots.map((slot) => {
      const payload = slot * SLOT_SIZE + FIELDS_SIZE;
      const extension = payload + MAX_PAYLOAD;
      const packet = {
        type: this.#get(slot, Field.TYPE),
        flags: 0,
        transactionId: this.#ids[(slot * SLOT_SIZE) / 8 + Field.ID / 2]!,
        extension: this.#bytes.slice(extension, extension + this.#get(slot, Field.EXTENSION)),
        payload: this.#bytes.slice(payload, payload + this.#get(slot, Field.PAYLOAD)),
      };
      return { slot, packet };
    });
  }

  #read<Name extends string>(fields: Record<Name, number>): Record<Name, number> {
    const entries = Object.entries<number>(fields).map(([name, field]) => [name, this.#get(HEADER, field)]);
    return Object.fromEntries(entries) as Record<Name, number>;
  }

  #get(slot: number, field: number): number {
    return Atomics.load(this.#words, (slot * SLOT_SIZE) / 4 + field);
  }

  #set(slot: number, field: number, value: number): void {
    Atomics.store(this.#words, (slot * SLOT_SIZE) / 4 + field, value);
  }
}
