// The interface of a PCI device that a user writes, and the check of such a device.

import * as z from "zod";
import type { PciDescription } from "./function.ts";
import { BAR_REGISTERS, MAX_BAR_SIZE, MAX_INTERRUPTS, MIN_BAR_SIZE } from "./limits.ts";

/** What a device may do to the machine that it is plugged into. */
export interface PciHost {
  /** Reads guest memory. It rejects if the address is not memory, or if the guest has not made the device a bus master. */
  readMemory(address: number, length: number): Promise<Uint8Array>;
  writeMemory(address: number, bytes: Uint8Array): Promise<void>;
  /** Raises one of the device's MSI-X interrupts. */
  interrupt(index: number): void;
}

/** A PCI device of your own. Its methods run on the thread that owns the machine, and may be async. */
export interface PciDevice extends PciDescription {
  /** Called once, before the guest can reach the device. */
  connect?(host: PciHost): void;
  /** `bar` is an index into `bars`, and `size` is 1, 2 or 4. The processor waits for the result. */
  read(bar: number, offset: number, size: number): number | Promise<number>;
  write(bar: number, offset: number, value: number, size: number): void | Promise<void>;
  /** The guest has reset the device, let go of its bus, or ended. */
  reset?(): void | Promise<void>;
  /** Gives the device's state for a snapshot or a migration. Without this method and `restore`, the machine cannot be saved. */
  save?(): Uint8Array | Promise<Uint8Array>;
  restore?(state: Uint8Array): void | Promise<void>;
}

function upTo(max: number): z.ZodInt {
  const message = `must be a whole number from 0 to ${max > 0xff ? `0x${max.toString(16)}` : max}`;
  return z.int(message).min(0, message).max(max, message);
}

const BAR_SIZE = "must be a power of two from 4 KiB to 16 MiB";
const NAME = "must be 1 to 32 letters, digits or dashes, and must not start with nvme";
const method = z.custom((value) => typeof value === "function", "must be a function");

const bar = z.object(
  {
    size: z.int(BAR_SIZE).refine((size) => size >= MIN_BAR_SIZE && size <= MAX_BAR_SIZE && (size & (size - 1)) === 0, BAR_SIZE),
    is64Bit: z.boolean("must be true or false").default(false),
  },
  "must be an object",
);

const description = z.object(
  {
    name: z.string(NAME).regex(/^(?!nvme)[\w-]{1,32}$/, NAME),
    vendorId: upTo(0xfffe).min(1, "must not be 0"),
    deviceId: upTo(0xffff),
    classCode: upTo(0xff_ffff).optional(),
    revision: upTo(0xff).optional(),
    subsystemVendorId: upTo(0xffff).optional(),
    subsystemId: upTo(0xffff).optional(),
    bars: z.array(bar, "must be a list"),
    interrupts: upTo(MAX_INTERRUPTS).optional(),
  },
  "must be an object",
);

const device = description
  .extend({
    read: method,
    write: method,
    connect: method.optional(),
    reset: method.optional(),
    save: method.optional(),
    restore: method.optional(),
  })
  .refine(({ bars, interrupts }) => bars.reduce((used, { is64Bit }) => used + (is64Bit ? 2 : 1), interrupts ? 1 : 0) <= BAR_REGISTERS, {
    path: ["bars"],
    error: `must fit in ${BAR_REGISTERS} registers, where a 64-bit BAR takes two and the interrupts take one`,
  });

/** Checks a device, and gives the very same object. */
export const pciDeviceInput: z.ZodType<PciDevice, PciDevice> = z.custom<PciDevice>().superRefine((value, context) => {
  for (const { path, message } of device.safeParse(value).error?.issues ?? []) context.addIssue({ code: "custom", path, message });
});

/** The plain data of a device that has been checked. */
export function describe(checked: PciDevice): PciDescription {
  return description.parse(checked);
}
