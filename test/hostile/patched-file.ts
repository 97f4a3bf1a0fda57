import assert from "node:assert/strict";
import { scatter, totalLength } from "../../src/disk/buffers.ts";
import type { ByteSource } from "../../src/disk/byte-source.ts";
import { readOnlySource } from "../../src/disk/sources.ts";
import type { Random } from "../cpu/random.ts";
import { mutateInPlace, structuredOffsets } from "./mutate.ts";

/** A file of megabytes that is damaged where it lies, since a copy for each case would cost more than the case. */
export class PatchedFile {
  readonly bytes: Buffer;
  /** The offsets that have structure, by sector, so that a short header is hit as often as a long table. */
  readonly #sectors: number[][];
  #undo: { at: number; old: Buffer }[] = [];

  constructor(bytes: Uint8Array) {
    this.bytes = Buffer.from(bytes);
    const sectors = new Map<number, number[]>();
    for (const at of structuredOffsets(bytes)) sectors.set(at >> 9, [...(sectors.get(at >> 9) ?? []), at]);
    this.#sectors = [...sectors.values()];
  }

  /** Returns where. */
  damage(random: Random): number {
    const offsets = random.pick(this.#sectors);
    const start = offsets[0]! & ~511;
    mutateInPlace(
      random,
      this.edit(start, 512),
      offsets.map((at) => at - start),
    );
    return start;
  }

  /** A part to change, until `repair`. */
  edit(at: number, length: number): Buffer {
    const part = this.bytes.subarray(at, at + length);
    this.#undo.push({ at, old: Buffer.from(part) });
    return part;
  }

  repair(): void {
    for (const { at, old } of this.#undo.splice(0).reverse()) this.bytes.set(old, at);
  }

  /** A read outside the file is a fault of the reader's, so it throws what no refusal may wrap. */
  source(name: string, size = this.bytes.length): ByteSource {
    return readOnlySource({
      name,
      size,
      read: (offset, buffers) => {
        assert(
          Number.isInteger(offset) && offset >= 0 && offset + totalLength(buffers) <= size,
          new TypeError(`a read at ${offset} is outside ${name}`),
        );
        scatter(this.bytes.subarray(offset), buffers);
      },
    });
  }
}
