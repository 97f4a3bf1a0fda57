import { HV_BASE } from "../abi/memory.ts";
import { ATTENTION, SERIAL_RING_SIZE, SERIAL_RINGS, UART_COUNT } from "../abi/hv.ts";

const END = SERIAL_RINGS + UART_COUNT * 2 * SERIAL_RING_SIZE;

/** The hypervisor's part of the shared memory, by the addresses of src/abi/hv.ts. Integers are accessed atomically. */
export class HvMemory {
  readonly shared: SharedArrayBuffer;
  readonly #bytes: Uint8Array;
  readonly #words: Int32Array;
  readonly #doubleWords: BigUint64Array;

  constructor(shared: SharedArrayBuffer) {
    this.shared = shared;
    this.#bytes = new Uint8Array(shared, HV_BASE, END - HV_BASE);
    this.#words = new Int32Array(shared, HV_BASE, (END - HV_BASE) / 4);
    this.#doubleWords = new BigUint64Array(shared, HV_BASE, (END - HV_BASE) / 8);
  }

  /** A view, not a copy. */
  bytes(address: number, length: number): Uint8Array {
    return this.#bytes.subarray(address - HV_BASE, address - HV_BASE + length);
  }

  u8(address: number): number {
    return Atomics.load(this.#bytes, address - HV_BASE);
  }

  u32(address: number): number {
    return Atomics.load(this.#words, (address - HV_BASE) >> 2) >>> 0;
  }

  u64(address: number): bigint {
    return Atomics.load(this.#doubleWords, (address - HV_BASE) >> 3);
  }

  setU32(address: number, value: number): void {
    Atomics.store(this.#words, (address - HV_BASE) >> 2, value);
  }

  setU64(address: number, value: bigint): void {
    Atomics.store(this.#doubleWords, (address - HV_BASE) >> 3, value);
  }

  increment(counter: number): void {
    Atomics.add(this.#doubleWords, (counter - HV_BASE) >> 3, 1n);
  }

  /** Returns those of the bits that were set before. */
  setBits(address: number, bits: number): number {
    return Atomics.or(this.#words, (address - HV_BASE) >> 2, bits) & bits;
  }

  /** Returns those of the bits that were set before. */
  clearBits(address: number, bits: number): number {
    return Atomics.and(this.#words, (address - HV_BASE) >> 2, ~bits) & bits;
  }

  notify(address: number): void {
    Atomics.notify(this.#words, (address - HV_BASE) >> 2);
  }

  /** Has the processor look at `ATTENTION_*` bits, and wakes it if it sleeps. */
  callAttention(bits: number): void {
    if (this.setBits(ATTENTION, bits) !== bits) this.notify(ATTENTION);
  }
}
