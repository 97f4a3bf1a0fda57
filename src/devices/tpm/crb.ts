// The command and response buffer interface, for locality 0: the TCG's PC Client Platform TPM Profile, section 6.5.3.

import { create } from "@bufbuild/protobuf";
import { checkState } from "../../base/saved-state.ts";
import { PAGE_SIZE } from "../../base/size.ts";
import { reserved, struct, u32, u64Number } from "../../base/wire.ts";
import type { MmioDevice } from "../../hv/io-bus.ts";
import { HEADER_SIZE } from "./engine/execute.ts";
import { Limit } from "./protocol/constants.ts";
import { type CrbState, CrbStateSchema } from "./state_pb.ts";

export const CRB_ADDRESS = 0xfed4_0000;
export const CRB_SIZE = PAGE_SIZE;

/** The buffer follows the registers, and fills the rest of the page. */
export const Registers = struct("CRB registers", {
  localityState: u32,
  gap: reserved(4),
  localityControl: u32,
  localityStatus: u32,
  secondGap: reserved(32),
  interfaceId: u32,
  vendorAndDevice: u32,
  extension: reserved(8),
  request: u32,
  status: u32,
  cancel: u32,
  start: u32,
  interrupts: reserved(8),
  commandSize: u32,
  commandAddress: u64Number,
  responseSize: u32,
  responseAddress: u64Number,
  lastGap: reserved(16),
});

const LocalityState = { established: 1, assigned: 2, valid: 0x80 };
const LocalityControl = { request: 1, relinquish: 2 };
const Request = { ready: 1, idle: 2 };
const STATUS_IDLE = 2;
/** The interface is CRB in its first version, takes transfers of 64 bytes, and cannot be changed to another. */
const INTERFACE_ID = 0x1 | (1 << 4) | (3 << 11) | (1 << 14) | (1 << 17) | (1 << 19);
/** Microsoft's PCI vendor ID, which every device of a Hyper-V machine has. */
const VENDOR_AND_DEVICE = 0x0001_1414;
const SIZE_OFFSET = 2;

function newState(): CrbState {
  return create(CrbStateSchema, { idle: true, buffer: new Uint8Array(Limit.message) });
}

export class Crb implements MmioDevice {
  #state = newState();
  #running: Promise<void> | undefined;
  readonly #execute: (request: Uint8Array) => Promise<Uint8Array>;
  readonly #onFailure: (error: unknown) => void;

  /** `onFailure` is for a fault of the TPM's own. */
  constructor(execute: (request: Uint8Array) => Promise<Uint8Array>, onFailure: (error: unknown) => void) {
    this.#execute = execute;
    this.#onFailure = onFailure;
  }

  /** A promise while a command runs. The processor does not wait for it: the guest polls. */
  get running(): Promise<void> | undefined {
    return this.#running;
  }

  get state(): CrbState {
    return this.#state;
  }

  restore(state: CrbState | undefined): void {
    checkState(state?.buffer.length === Limit.message, "the TPM's buffer");
    this.#state = state;
  }

  /** No command may be running. */
  reset(): void {
    this.#state = newState();
  }

  read(offset: number, size: number): bigint {
    const registers = offset < Registers.size ? this.#registers() : undefined;
    let value = 0n;
    for (let at = offset + size - 1; at >= offset; at--)
      value = (value << 8n) | BigInt(registers?.[at] ?? this.#state.buffer[at - Registers.size] ?? 0xff);
    return value;
  }

  /** Every register that can be written has its bits in its first byte, so a write of any width is taken a byte at a time. */
  write(offset: number, value: bigint, size: number): void {
    for (let index = 0; index < size; index++) this.#writeByte(offset + index, Number((value >> BigInt(8 * index)) & 0xffn));
  }

  #registers(): Uint8Array {
    const { hasLocality, idle } = this.#state;
    const buffer = CRB_ADDRESS + Registers.size;
    return Registers.encode({
      localityState: LocalityState.valid | LocalityState.established | (hasLocality ? LocalityState.assigned : 0),
      localityStatus: Number(hasLocality),
      interfaceId: INTERFACE_ID,
      vendorAndDevice: VENDOR_AND_DEVICE,
      status: idle ? STATUS_IDLE : 0,
      start: Number(this.#running !== undefined),
      commandSize: Limit.message,
      commandAddress: buffer,
      responseSize: Limit.message,
      responseAddress: buffer,
    });
  }

  /** A request to cancel is ignored, as the profile allows. The command then completes as usual. */
  #writeByte(offset: number, byte: number): void {
    const [state, at] = [this.#state, Registers.offsets];
    if (offset === at.localityControl && byte & (LocalityControl.request | LocalityControl.relinquish))
      state.hasLocality = !(byte & LocalityControl.relinquish);
    if (this.#running) return;
    if (offset >= Registers.size && offset < CRB_SIZE) state.buffer[offset - Registers.size] = byte;
    if (offset === at.request && byte & (Request.ready | Request.idle)) state.idle = !(byte & Request.ready);
    if (offset === at.start && byte & 1) this.#start();
  }

  /** A size that is impossible reaches the TPM too, which answers with the error for it. */
  #start(): void {
    const { buffer } = this.#state;
    const request = buffer.slice(0, Math.max(HEADER_SIZE, u32.get(buffer, SIZE_OFFSET, false)));
    this.#running = this.#execute(request)
      .then((response) => buffer.fill(0).set(response))
      .catch(this.#onFailure)
      .finally(() => (this.#running = undefined));
  }
}
