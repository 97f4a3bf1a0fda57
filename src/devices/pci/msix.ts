// A function's MSI-X table, and its bits for the interrupts that wait while they are masked.

import { GuestError } from "../../base/errors.ts";
import { checkState } from "../../base/saved-state.ts";
import type { MmioDevice } from "../../hv/io-bus.ts";
import type { PciBar } from "./function.ts";

export const MSIX_BAR: PciBar = { size: 0x1000 };
export const PENDING_OFFSET = 0x800;

/** The words of an entry. */
const [ADDRESS_LOW, ADDRESS_HIGH, DATA, CONTROL, ENTRY_WORDS] = [0, 1, 2, 3, 4];
const MASKED = 1;

export interface MsixSwitches {
  readonly msixEnabled: boolean;
  readonly msixMasked: boolean;
  readonly isBusMaster: boolean;
}

export class MsixTable implements MmioDevice {
  readonly #words: Uint32Array;
  readonly #pending = new Set<number>();
  readonly #switches: MsixSwitches;
  readonly #send: (address: number, data: number) => void;

  constructor(count: number, switches: MsixSwitches, send: (address: number, data: number) => void) {
    this.#words = new Uint32Array(count * ENTRY_WORDS);
    this.#switches = switches;
    this.#send = send;
    this.reset();
  }

  raise(index: number): void {
    const { msixEnabled, msixMasked, isBusMaster } = this.#switches;
    const [words, entry] = [this.#words, index * ENTRY_WORDS];
    if (!msixEnabled) return;
    if (msixMasked || !isBusMaster || words[entry + CONTROL]! & MASKED) return void this.#pending.add(index);
    this.#send(words[entry + ADDRESS_HIGH]! * 2 ** 32 + words[entry + ADDRESS_LOW]!, words[entry + DATA]!);
  }

  /** Sends the interrupts that are no longer masked. */
  sendPending(): void {
    const pending = [...this.#pending];
    this.#pending.clear();
    for (const index of pending) this.raise(index);
  }

  read(offset: number, size: number): bigint {
    checkAccess(offset, size);
    const low = BigInt(this.#word(offset));
    return size === 4 ? low : low | (BigInt(this.#word(offset + 4)) << 32n);
  }

  write(offset: number, value: bigint, size: number): void {
    checkAccess(offset, size);
    for (let word = offset / 4; word < Math.min((offset + size) / 4, this.#words.length); word++, value >>= 32n) {
      this.#words[word] = Number(value & (word % ENTRY_WORDS === CONTROL ? BigInt(MASKED) : 0xffff_ffffn));
    }
    this.sendPending();
  }

  reset(): void {
    this.#words.forEach((_, word) => (this.#words[word] = word % ENTRY_WORDS === CONTROL ? MASKED : 0));
    this.#pending.clear();
  }

  save(): { msixTable: number[]; msixPending: number[] } {
    return { msixTable: [...this.#words], msixPending: [...this.#pending] };
  }

  restore({ msixTable, msixPending }: ReturnType<MsixTable["save"]>): void {
    const { length } = this.#words;
    checkState(msixTable.length === length && msixPending.every((index) => index * ENTRY_WORDS < length), "an MSI-X table");
    this.#words.set(msixTable);
    for (const index of msixPending) this.#pending.add(index);
  }

  #word(offset: number): number {
    if (offset < PENDING_OFFSET) return this.#words[offset / 4] ?? 0;
    const word = (offset - PENDING_OFFSET) / 4;
    return [...this.#pending].reduce((bits, index) => (index >> 5 === word ? bits + 2 ** (index & 31) : bits), 0);
  }
}

function checkAccess(offset: number, size: number): void {
  if (size < 4 || offset % size !== 0) throw new GuestError("an MSI-X table takes only aligned accesses of 4 or 8 bytes");
}
