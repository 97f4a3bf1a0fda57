import { type Chunk, CHUNK_SIZE, Layer } from "./layer.ts";

/** Slots are allocated in slabs, because each `ArrayBuffer` costs the garbage collector far more than its size. */
const SLAB_SLOTS = 64;
const SLAB_SIZE = SLAB_SLOTS * CHUNK_SIZE;

interface Slab {
  readonly bytes: Uint8Array;
  slotsInUse: number;
}

export class MemoryLayer extends Layer {
  readonly persistent = false;
  readonly #slabs = new Map<number, Slab>();
  readonly #freeSlots: number[] = [];
  #slotCount = 0;

  flush(): void {}

  close(): void {
    this.chunks.clear();
    this.#slabs.clear();
  }

  protected allocate(): number {
    const slot = this.#freeSlots.at(-1) ?? this.#slotCount;
    const index = Math.floor(slot / SLAB_SLOTS);
    let slab = this.#slabs.get(index);
    if (!slab) this.#slabs.set(index, (slab = { bytes: new Uint8Array(SLAB_SIZE), slotsInUse: 0 }));
    slab.slotsInUse++;
    if (this.#freeSlots.pop() === undefined) this.#slotCount++;
    return slot;
  }

  protected changed({ index, slot, present }: Chunk): void {
    if (present !== 0) return;
    this.chunks.delete(index);
    this.#freeSlots.push(slot);
    const slab = Math.floor(slot / SLAB_SLOTS);
    if (--this.#slabs.get(slab)!.slotsInUse === 0) this.#slabs.delete(slab);
  }

  protected load(position: number, buffers: readonly Uint8Array[]): void {
    for (const buffer of buffers) {
      for (let at = 0; at < buffer.length;) {
        const within = position % SLAB_SIZE;
        const part = this.#slabAt(position).subarray(within, within + buffer.length - at);
        buffer.set(part, at);
        at += part.length;
        position += part.length;
      }
    }
  }

  protected store(position: number, buffers: readonly Uint8Array[]): void {
    for (const buffer of buffers) {
      for (let at = 0; at < buffer.length;) {
        const within = position % SLAB_SIZE;
        const length = Math.min(buffer.length - at, SLAB_SIZE - within);
        this.#slabAt(position).set(length === buffer.length ? buffer : buffer.subarray(at, at + length), within);
        at += length;
        position += length;
      }
    }
  }

  #slabAt(position: number): Uint8Array {
    return this.#slabs.get(Math.floor(position / SLAB_SIZE))!.bytes;
  }
}
