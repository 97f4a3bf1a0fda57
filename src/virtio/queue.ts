import { GuestError } from "../base/errors.ts";
import type { InspectNode } from "../base/inspect.ts";
import type { GuestMemory } from "../memory/guest-memory.ts";
import { AVAILABLE_NO_INTERRUPT, Descriptor, DescriptorFlags, Ring, UsedElement } from "./protocol.ts";

export const MAX_QUEUE_SIZE = 1024;

interface Segment {
  address: number;
  length: number;
}

/** The buffers of one request. */
export interface Chain {
  head: number;
  /** A private copy of what the guest wrote. */
  request: Uint8Array;
  writable: Segment[];
  /** The room for a reply. */
  room: number;
}

const totalOf = (segments: readonly Segment[]): number => segments.reduce((sum, { length }) => sum + length, 0);

/** A split virtqueue. Whatever is wrong with it is a `GuestError`. */
export class Queue {
  size = MAX_QUEUE_SIZE;
  ready = false;
  descriptors = 0;
  available = 0;
  used = 0;
  /** The index of the next request. Requests are answered in order, so one count serves for both rings. */
  next = 0;
  readonly #memory: GuestMemory;

  constructor(memory: GuestMemory) {
    this.#memory = memory;
  }

  /** The oldest request that has not been answered. */
  peek(maxRequest: number): Chain | undefined {
    if (!this.ready) return undefined;
    const { size } = this;
    if (size === 0 || size > MAX_QUEUE_SIZE || size & (size - 1)) throw new GuestError(`a virtqueue cannot have ${size} entries`);
    const waiting = (this.#memory.readU16(this.available + Ring.INDEX) - this.next) & 0xffff;
    if (waiting === 0) return undefined;
    if (waiting > size) throw new GuestError(`${waiting} requests cannot wait in a virtqueue of ${size}`);
    const head = this.#memory.readU16(this.available + Ring.ENTRIES + 2 * (this.next % size));
    const { readable, writable } = this.#follow(head);
    if (totalOf(readable) > maxRequest) throw new GuestError(`a request of ${totalOf(readable)} bytes is too long`);
    const request = new Uint8Array(totalOf(readable));
    let at = 0;
    for (const { address, length } of readable) this.#memory.read(address, request.subarray(at, (at += length)));
    return { head, request, writable, room: totalOf(writable) };
  }

  /** Returns whether the guest wants an interrupt. */
  answer({ head, writable, room }: Chain, reply: Uint8Array): boolean {
    if (reply.length > room) throw new GuestError(`a reply of ${reply.length} bytes has room for ${room}`);
    let at = 0;
    for (const { address, length } of writable) {
      if (at < reply.length) this.#memory.write(address, reply.subarray(at, (at += length)));
    }
    const entry = this.used + Ring.ENTRIES + UsedElement.size * (this.next % this.size);
    this.#memory.writePlain(entry, UsedElement, { head, length: reply.length });
    this.next = (this.next + 1) & 0xffff;
    this.#memory.writeU16(this.used + Ring.INDEX, this.next);
    return (this.#memory.readU16(this.available + Ring.FLAGS) & AVAILABLE_NO_INTERRUPT) === 0;
  }

  inspect(): InspectNode {
    return { ready: this.ready, size: this.size, next: this.next };
  }

  #follow(head: number): { readable: Segment[]; writable: Segment[] } {
    const segments = { readable: [] as Segment[], writable: [] as Segment[] };
    let indirect: Uint8Array | undefined;
    for (let index = head, steps = 0; ; steps++) {
      if (steps > MAX_QUEUE_SIZE) throw new GuestError("a chain of descriptors is too long, or loops");
      if (!indirect && index >= this.size) throw new GuestError(`descriptor ${index} is outside its virtqueue`);
      const { address, length, flags, next } = indirect
        ? Descriptor.read(indirect, index * Descriptor.size)
        : this.#memory.readPlain(this.descriptors + index * Descriptor.size, Descriptor);
      if (flags & DescriptorFlags.INDIRECT) {
        if (indirect || length > MAX_QUEUE_SIZE * Descriptor.size) throw new GuestError("an indirect table is nested or too long");
        [indirect, index] = [this.#memory.readBytes(address, length), 0];
        continue;
      }
      const list = flags & DescriptorFlags.WRITE ? segments.writable : segments.readable;
      const last = list.at(-1);
      if (last && last.address + last.length === address) last.length += length;
      else list.push({ address, length });
      if (!(flags & DescriptorFlags.NEXT)) return segments;
      index = next;
    }
  }
}
