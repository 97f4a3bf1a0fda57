// The configuration space of a PCI Express endpoint: PCI Express Base Specification 4.0, chapter 7.

import { checkState } from "../../base/saved-state.ts";
import { u16, u24, u32, u64Number } from "../../base/wire.ts";
import type { PciBar, PciDescription } from "./function.ts";
import { BAR_REGISTERS } from "./limits.ts";
import { MSIX_BAR, PENDING_OFFSET } from "./msix.ts";

/** The extended space beyond this has no capability, and reads as zeros. */
const SIZE = 256;
export const NO_CLASS = 0xff_0000;

const [EXPRESS, MSIX] = [0x40, 0x80];
const Register = {
  VENDOR: 0x00,
  DEVICE: 0x02,
  COMMAND: 0x04,
  STATUS: 0x06,
  REVISION: 0x08,
  CLASS: 0x09,
  CACHE_LINE: 0x0c,
  BARS: 0x10,
  SUBSYSTEM_VENDOR: 0x2c,
  SUBSYSTEM: 0x2e,
  CAPABILITIES: 0x34,
  EXPRESS_FLAGS: EXPRESS + 0x02,
  DEVICE_CAPABILITIES: EXPRESS + 0x04,
  DEVICE_CONTROL: EXPRESS + 0x08,
  LINK_CAPABILITIES: EXPRESS + 0x0c,
  LINK_STATUS: EXPRESS + 0x12,
  MSIX_CONTROL: MSIX + 0x02,
  MSIX_TABLE: MSIX + 0x04,
  MSIX_PENDING: MSIX + 0x08,
};
const CapabilityId = { EXPRESS: 0x10, MSIX: 0x11 };
const Command = { MEMORY: 0x2, BUS_MASTER: 0x4, PARITY: 0x40, SERR: 0x100, NO_INTX: 0x400 };
const HAS_CAPABILITIES = 0x10;
const BAR_64_BIT = 0x4;
const BAR_FLAGS = 0xf;
const ENDPOINT_VERSION_2 = 0x2;
const [ROLE_BASED_ERRORS, CAN_RESET_FUNCTION] = [0x8000, 0x1000_0000];
const RESET_FUNCTION = 0x8000;
/** Four lanes at 8 GT/s. */
const LINK = 0x43;
const [MSIX_ENABLED, MSIX_MASKED] = [0x8000, 0x4000];

export interface PlacedBar extends PciBar {
  /** The number of its register, or of the first of its two. */
  readonly register: number;
}

/** The function's BARs, and then that of its MSI-X table. */
export function placeBars({ bars, interrupts }: Pick<PciDescription, "bars" | "interrupts">): PlacedBar[] {
  let next = 0;
  return [...bars, ...(interrupts ? [MSIX_BAR] : [])].map((bar) => {
    const register = next;
    next += bar.is64Bit ? 2 : 1;
    return { ...bar, register };
  });
}

export class ConfigSpace {
  readonly bars: readonly PlacedBar[];
  readonly #bytes = new Uint8Array(SIZE);
  /** The bits that the guest can change. */
  readonly #writable = new Uint8Array(SIZE);

  constructor(description: PciDescription) {
    const { vendorId, deviceId, classCode = NO_CLASS, revision = 0, subsystemVendorId = 0, subsystemId = 0, interrupts } = description;
    const [bytes, writable] = [this.#bytes, this.#writable];
    this.bars = placeBars(description);
    u16.set(bytes, Register.VENDOR, vendorId, true);
    u16.set(bytes, Register.DEVICE, deviceId, true);
    u16.set(bytes, Register.STATUS, HAS_CAPABILITIES, true);
    bytes[Register.REVISION] = revision;
    u24.set(bytes, Register.CLASS, classCode, true);
    u16.set(bytes, Register.SUBSYSTEM_VENDOR, subsystemVendorId, true);
    u16.set(bytes, Register.SUBSYSTEM, subsystemId, true);
    const commands = Object.values(Command).reduce((all, bit) => all | bit);
    u16.set(writable, Register.COMMAND, commands, true);
    writable[Register.CACHE_LINE] = 0xff;
    for (const { register, size, is64Bit } of this.bars) {
      const at = Register.BARS + register * 4;
      u32.set(writable, at, -size, true);
      if (!is64Bit) continue;
      bytes[at] = BAR_64_BIT;
      u32.set(writable, at + 4, -1, true);
    }

    bytes[Register.CAPABILITIES] = EXPRESS;
    bytes.set([CapabilityId.EXPRESS, interrupts ? MSIX : 0], EXPRESS);
    u16.set(bytes, Register.EXPRESS_FLAGS, ENDPOINT_VERSION_2, true);
    u32.set(bytes, Register.DEVICE_CAPABILITIES, ROLE_BASED_ERRORS | CAN_RESET_FUNCTION, true);
    u16.set(writable, Register.DEVICE_CONTROL, 0xffff, true);
    u32.set(bytes, Register.LINK_CAPABILITIES, LINK, true);
    u16.set(bytes, Register.LINK_STATUS, LINK, true);

    if (!interrupts) return;
    const { register } = this.bars.at(-1)!;
    bytes[MSIX] = CapabilityId.MSIX;
    u16.set(bytes, Register.MSIX_CONTROL, interrupts - 1, true);
    u16.set(writable, Register.MSIX_CONTROL, MSIX_ENABLED | MSIX_MASKED, true);
    u32.set(bytes, Register.MSIX_TABLE, register, true);
    u32.set(bytes, Register.MSIX_PENDING, PENDING_OFFSET | register, true);
  }

  get isBusMaster(): boolean {
    return this.#has(Register.COMMAND, Command.BUS_MASTER);
  }

  get msixEnabled(): boolean {
    return this.#has(Register.MSIX_CONTROL, MSIX_ENABLED);
  }

  get msixMasked(): boolean {
    return this.#has(Register.MSIX_CONTROL, MSIX_MASKED);
  }

  /** Whether the guest has asked for a function-level reset. */
  get wantsReset(): boolean {
    return this.#has(Register.DEVICE_CONTROL, RESET_FUNCTION);
  }

  /** What each BAR register reads as after the guest has written ones to it. */
  get probedBars(): number[] {
    const word = (bytes: Uint8Array, register: number): number => u32.get(bytes, Register.BARS + register * 4, true);
    return Array.from({ length: BAR_REGISTERS }, (_, register) => (word(this.#writable, register) | word(this.#bytes, register)) >>> 0);
  }

  /** Where a BAR answers, if it does. */
  addressOf({ register, is64Bit }: PlacedBar): number | undefined {
    if (!this.#has(Register.COMMAND, Command.MEMORY)) return undefined;
    const at = Register.BARS + register * 4;
    return (is64Bit ? u64Number : u32).get(this.#bytes, at, true) - (this.#bytes[at]! & BAR_FLAGS) || undefined;
  }

  read(offset: number, size: number): bigint {
    let value = 0n;
    for (let at = offset + size - 1; at >= offset; at--) value = (value << 8n) | BigInt(this.#bytes[at] ?? 0);
    return value;
  }

  write(offset: number, value: bigint, size: number): void {
    for (let at = offset; at < Math.min(offset + size, SIZE); at++, value >>= 8n) this.#writeByte(at, Number(value & 0xffn));
  }

  reset(): void {
    for (let at = 0; at < SIZE; at++) this.#writeByte(at, 0);
  }

  save(): Uint8Array {
    return this.#bytes;
  }

  restore(saved: Uint8Array): void {
    checkState(saved.length === SIZE, "a PCI configuration space");
    saved.forEach((byte, at) => this.#writeByte(at, byte));
  }

  #has(register: number, bit: number): boolean {
    return (u16.get(this.#bytes, register, true) & bit) !== 0;
  }

  #writeByte(at: number, byte: number): void {
    this.#bytes[at] = (this.#bytes[at]! & ~this.#writable[at]!) | (byte & this.#writable[at]!);
  }
}
