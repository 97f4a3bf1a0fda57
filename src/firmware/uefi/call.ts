import type { Guid } from "../../base/guid.ts";
import { u32, u64 } from "../../base/wire.ts";
import { type AddressSpace, pointer } from "./address-space.ts";
import { ARGUMENTS_ABOVE_RBP, Frame } from "./code.ts";
import { fail } from "./status.ts";

/** Calls a guest function. The same service then runs again, at `step`, with the function's result. */
export interface GuestCall {
  readonly target: number;
  readonly args: readonly (number | bigint)[];
  readonly step: number;
}

/** What a service returns. No value means EFI_SUCCESS, and a number is passed to the caller unchanged. */
export type Outcome = void | bigint | number | GuestCall;

const INTERRUPT_FLAG = 0x200n;

export function callGuest(step: number, target: number, ...args: (number | bigint)[]): GuestCall {
  if (target === 0) fail("INVALID_PARAMETER", "a function pointer is null");
  return { target, args, step };
}

export const succeed = (): Outcome => undefined;
export const unsupported = (): Outcome => fail("UNSUPPORTED", "the firmware does not offer this");

/** A guest's call to a service, as seen during one exit to the VMM. Its frame is in guest memory, and must not be trusted. */
export class Call {
  readonly service: number;
  readonly step: number;
  /** The result of the guest function that the previous step called. */
  readonly result: bigint;
  readonly #space: AddressSpace;
  readonly #frame: number;
  readonly #arguments: number;

  constructor(space: AddressSpace, frame: number) {
    const bytes = space.read(frame, Frame.size);
    this.service = u32.get(bytes, Frame.offsets.service, true);
    this.step = u32.get(bytes, Frame.offsets.step, true);
    this.result = u64.get(bytes, Frame.offsets.result, true);
    this.#arguments = pointer.get(bytes, Frame.offsets.rbp, true) + ARGUMENTS_ABOVE_RBP;
    this.#space = space;
    this.#frame = frame;
  }

  // These methods read an argument by its index, from 0. In an argument narrower than 64 bits, the upper bits are undefined.

  word(index: number): bigint {
    return this.#space.get(this.#arguments + index * 8, u64);
  }

  size(index: number): number {
    return Number(this.word(index));
  }

  u32(index: number): number {
    return this.#space.get(this.#arguments + index * 8, u32);
  }

  flag(index: number): boolean {
    return (this.u32(index) & 0xff) !== 0;
  }

  /** A pointer or a handle, which may be null. */
  pointer(index: number): number {
    return this.#space.pointer(this.#arguments + index * 8);
  }

  required(index: number): number {
    return this.pointer(index) || fail("INVALID_PARAMETER", `argument ${index + 1} is null`);
  }

  guid(index: number): Guid {
    return this.#space.guid(this.required(index));
  }

  /** Stores a value at the address that an argument gives, unless that address is null. */
  output(index: number, value: number): void {
    const address = this.pointer(index);
    if (address) this.#space.setPointer(address, value);
  }

  // Locals are words in the frame that keep their values from step to step. A guest function may be given their addresses.

  localAddress(index: number): number {
    return this.#frame + Frame.offsets.locals + index * 8;
  }

  local(index: number): number {
    return this.#space.pointer(this.localAddress(index));
  }

  setLocal(index: number, value: number): void {
    this.#space.setPointer(this.localAddress(index), value);
  }

  localStatus(index: number): bigint {
    return this.#space.get(this.localAddress(index), u64);
  }

  setLocalStatus(index: number, status: bigint): void {
    this.#space.set(this.localAddress(index), u64, status);
  }

  /** Sets the interrupt flag that the guest gets when the call returns. */
  setInterrupts(enabled: boolean): void {
    const address = this.#frame + Frame.offsets.flags;
    this.#space.set(address, u64, (this.#space.get(address, u64) & ~INTERRUPT_FLAG) | (enabled ? INTERRUPT_FLAG : 0n));
  }

  /** Ends this exit with a result, or with a guest function to call. In the second case, the next exit goes to `service`. */
  answer(outcome: bigint | GuestCall, service = this.service): void {
    const { target, rbp } = Frame.offsets;
    const fields =
      typeof outcome === "bigint"
        ? { result: outcome }
        : { outgoing: outcome.args.map(BigInt), target: BigInt(outcome.target), step: outcome.step };
    const start = typeof outcome === "bigint" ? target : 0;
    this.#space.write(this.#frame + start, Frame.encode({ ...fields, service }).subarray(start, rbp));
  }
}

/** The usual way to hand over data of a size that the caller cannot know: (UINTN *Size, VOID *Buffer). */
export function fillBuffer({ space }: { space: AddressSpace }, sizeAddress: number, buffer: number, data: Uint8Array): void {
  const room = space.size(sizeAddress);
  space.setPointer(sizeAddress, data.length);
  if (room < data.length) fail("BUFFER_TOO_SMALL", `the buffer needs ${data.length} bytes`);
  if (buffer === 0 && data.length > 0) fail("INVALID_PARAMETER", "the buffer is null");
  space.write(buffer, data);
}
