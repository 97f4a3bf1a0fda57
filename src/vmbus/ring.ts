import { GuestError } from "../base/errors.ts";
import type { InspectNode } from "../base/inspect.ts";
import { alignUp, PAGE_SIZE } from "../base/size.ts";
import type { LockedPages } from "../memory/locked.ts";
import { Control, FEATURE_PENDING_SEND_SIZE, PacketHeader, PacketTrailer } from "./protocol.ts";

export interface Packet {
  readonly type: number;
  readonly flags: number;
  readonly transactionId: bigint;
  /** What lies between the header and the payload, such as GPA ranges. */
  readonly extension: Uint8Array;
  /** A received payload is padded to a multiple of 8 bytes. */
  readonly payload: Uint8Array;
}

export type OutgoingPacket = Pick<Packet, "type" | "payload"> & Partial<Packet>;

const MAX_PACKET_SIZE = 0xffff * 8;

/**
 * One direction of a channel: a control page, then data pages that packets wrap around.
 *
 * No wake-up is lost because each side stores its own word before it loads the other side's, with sequentially
 * consistent atomics: of two sides that race, at least one sees what the other did.
 */
abstract class Ring {
  /** The size of the data pages, in bytes. */
  protected readonly size: number;
  protected readonly memory: LockedPages;
  protected readonly signal: () => void;
  /** Each side keeps its own index, because the other side can overwrite the one in the control page. */
  protected index: number;
  readonly #control: Int32Array;
  #scratch = new Uint8Array(256);

  /** `signal` wakes the other side. `indexWord` is where the control page has this side's index. */
  constructor(memory: LockedPages, signal: () => void, indexWord: number) {
    if (memory.pages.length < 2) throw new GuestError("a ring needs a control page and a data page");
    this.memory = memory;
    this.signal = signal;
    this.size = (memory.pages.length - 1) * PAGE_SIZE;
    this.#control = memory.words(0);
    this.index = this.load(indexWord);
  }

  /** Call it before all else. Throws `GuestError` if the ring was corrupt from the start. */
  check(): void {
    this.#checkIndex(this.index);
  }

  inspect() {
    const readIndex = this.load(Control.READ_INDEX);
    const writeIndex = this.load(Control.WRITE_INDEX);
    return {
      size: this.size,
      used: this.distance(readIndex, writeIndex),
      readIndex,
      writeIndex,
      masked: this.load(Control.INTERRUPT_MASK) !== 0,
      pendingSendSize: this.load(Control.PENDING_SEND_SIZE),
    } satisfies InspectNode;
  }

  protected load(word: number): number {
    return Atomics.load(this.#control, word) >>> 0;
  }

  protected store(word: number, value: number): void {
    Atomics.store(this.#control, word, value);
    this.memory.markWritten(0);
  }

  protected loadIndex(word: number): number {
    return this.#checkIndex(this.load(word));
  }

  #checkIndex(index: number): number {
    if (index >= this.size || index % 8 !== 0) {
      throw new GuestError(`index ${index} is not valid in a ring of ${this.size} bytes`);
    }
    return index;
  }

  protected distance(from: number, to: number): number {
    return to >= from ? to - from : this.size - from + to;
  }

  /** Private memory for one packet, at least `length` bytes long. Its content survives unless it grows. */
  protected scratch(length: number): Uint8Array {
    if (length > this.#scratch.length) this.#scratch = new Uint8Array(alignUp(length, PAGE_SIZE));
    return this.#scratch;
  }
}

export class RingReader extends Ring {
  #masked = false;

  constructor(memory: LockedPages, signal: () => void) {
    super(memory, signal, Control.READ_INDEX);
    this.#masked = this.load(Control.INTERRUPT_MASK) !== 0;
  }

  /**
   * A private copy of the next packet, valid until the next call. The writer signals again only after this has
   * returned `undefined`. Throws `GuestError` if the ring is corrupt. `keep` sees the packet while it is still in the ring.
   */
  read(keep?: (packet: Packet) => void): Packet | undefined {
    let available = this.#available();
    if (available === 0 && this.#masked) {
      this.#setMasked(false);
      available = this.#available();
    }
    if (available === 0) return undefined;
    if (!this.#masked) this.#setMasked(true);

    const header = PacketHeader.read(this.#copyOut(PacketHeader.size));
    const length = header.length * 8;
    const payloadOffset = header.payloadOffset * 8;
    if (payloadOffset < PacketHeader.size || payloadOffset > length || length + PacketTrailer.size > available) {
      throw new GuestError(`a packet of ${length} bytes, payload at ${payloadOffset}, does not fit in ${available}`);
    }
    // This copies the header again, but only the first copy, which was checked, is used.
    const bytes = this.#copyOut(length);
    const packet = {
      type: header.type,
      flags: header.flags,
      transactionId: header.transactionId,
      extension: bytes.subarray(PacketHeader.size, payloadOffset),
      payload: bytes.subarray(payloadOffset, length),
    };
    keep?.(packet);
    this.#consume(length + PacketTrailer.size);
    return packet;
  }

  /** If the ring is empty, makes it look full to the writer, and returns true. That lasts until another packet is read. */
  refuse(): boolean {
    if (this.#available() > 0) return false;
    this.store(Control.READ_INDEX, (this.index + 8) % this.size);
    return true;
  }

  #available(): number {
    return this.distance(this.index, this.loadIndex(Control.WRITE_INDEX));
  }

  #setMasked(masked: boolean): void {
    this.#masked = masked;
    this.store(Control.INTERRUPT_MASK, masked ? 1 : 0);
  }

  #copyOut(length: number): Uint8Array {
    const bytes = this.scratch(length);
    for (let done = 0; done < length;) {
      const at = (this.index + done) % this.size;
      const within = at % PAGE_SIZE;
      const part = this.memory.pages[1 + (at - within) / PAGE_SIZE]!.subarray(within, within + length - done);
      bytes.set(part, done);
      done += part.length;
    }
    return bytes;
  }

  #consume(length: number): void {
    this.index = (this.index + length) % this.size;
    this.store(Control.READ_INDEX, this.index);
    const wanted = this.load(Control.PENDING_SEND_SIZE);
    if (wanted === 0) return;
    const free = this.size - this.#available();
    if (free > wanted && free - length <= wanted) this.signal();
  }
}

export class RingWriter extends Ring {
  #waiting = false;

  constructor(memory: LockedPages, signal: () => void) {
    super(memory, signal, Control.WRITE_INDEX);
    this.#waiting = this.load(Control.PENDING_SEND_SIZE) !== 0;
    this.store(Control.FEATURE_BITS, FEATURE_PENDING_SEND_SIZE);
  }

  /**
   * Returns false if there is no room. The reader then signals when this packet fits. Throws `GuestError` if
   * the ring is corrupt, or too small ever to hold the packet.
   */
  write(packet: OutgoingPacket): boolean {
    const { type, flags = 0, transactionId = 0n, extension, payload } = packet;
    const payloadOffset = PacketHeader.size + alignUp(extension?.length ?? 0, 8);
    const length = payloadOffset + alignUp(payload.length, 8);
    const total = length + PacketTrailer.size;
    if (length > MAX_PACKET_SIZE || total >= this.size) {
      throw new GuestError(`a packet of ${length} bytes can never fit in a ring of ${this.size}`);
    }
    if (!this.#reserve(total)) return false;

    const start = this.index;
    const bytes = this.scratch(total).fill(0, 0, total);
    PacketHeader.write(bytes, { type, payloadOffset: payloadOffset / 8, length: length / 8, flags, transactionId });
    if (extension) bytes.set(extension, PacketHeader.size);
    bytes.set(payload, payloadOffset);
    PacketTrailer.write(bytes, { packetStart: start }, length);
    this.#copyIn(bytes, total);

    this.store(Control.WRITE_INDEX, this.index);
    if (this.load(Control.INTERRUPT_MASK) === 0 && this.load(Control.READ_INDEX) === start) this.signal();
    return true;
  }

  /** Whether the reader has taken every packet. */
  get isEmpty(): boolean {
    return this.load(Control.READ_INDEX) === this.index;
  }

  #reserve(length: number): boolean {
    if (!this.#fits(length)) {
      this.#waiting = true;
      this.store(Control.PENDING_SEND_SIZE, length);
      if (!this.#fits(length)) return false;
    }
    if (this.#waiting) {
      this.#waiting = false;
      this.store(Control.PENDING_SEND_SIZE, 0);
    }
    return true;
  }

  /** A packet must leave some room free, because a completely full ring would look empty. */
  #fits(length: number): boolean {
    return length < this.size - this.distance(this.loadIndex(Control.READ_INDEX), this.index);
  }

  #copyIn(bytes: Uint8Array, length: number): void {
    for (let done = 0; done < length;) {
      const within = this.index % PAGE_SIZE;
      const page = 1 + (this.index - within) / PAGE_SIZE;
      const count = Math.min(length - done, PAGE_SIZE - within);
      this.memory.pages[page]!.set(bytes.subarray(done, done + count), within);
      this.memory.markWritten(page);
      done += count;
      this.index = (this.index + count) % this.size;
    }
  }
}
