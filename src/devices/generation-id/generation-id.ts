import { hexBytes, type InspectNode } from "../../base/inspect.ts";
import { checkState, decodeState, encodeState } from "../../base/saved-state.ts";
import type { MmioDevice } from "../../hv/io-bus.ts";
import type { InterruptLine } from "../../hv/partition.ts";
import { GenerationIdStateSchema } from "./state_pb.ts";

export const GENERATION_ID_SIZE = 16;

/** The VM generation ID: a number that changes whenever the machine may have become one of several copies. */
export class GenerationId implements MmioDevice {
  readonly #id = crypto.getRandomValues(new Uint8Array(GENERATION_ID_SIZE));
  readonly #line: InterruptLine;
  /** Whether the guest has read the ID since it booted. */
  hasDriver = false;
  /** Whether the ID has changed, and the guest has yet to read it. */
  unread = false;

  /** An edge on `line` makes ACPI notify the guest's driver. */
  constructor(line: InterruptLine) {
    this.#line = line;
  }

  copied(): void {
    crypto.getRandomValues(this.#id);
    this.unread = true;
    this.#line.set(true);
    this.#line.set(false);
  }

  read(offset: number, size: number): bigint {
    this.hasDriver = true;
    this.unread = false;
    return this.#id.subarray(offset, offset + size).reduceRight((value, byte) => (value << 8n) | BigInt(byte), 0n);
  }

  write(): void {}

  reset(): void {
    this.hasDriver = this.unread = false;
  }

  save(): Uint8Array {
    return encodeState(GenerationIdStateSchema, { id: this.#id, hasDriver: this.hasDriver });
  }

  restore(state: Uint8Array): void {
    const { id, hasDriver } = decodeState(GenerationIdStateSchema, state);
    checkState(id.length === GENERATION_ID_SIZE, "the generation ID");
    this.#id.set(id);
    this.hasDriver = hasDriver;
  }

  inspect(): InspectNode {
    return { id: hexBytes(this.#id), hasDriver: this.hasDriver };
  }
}
