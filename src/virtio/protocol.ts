// Virtio 1.2: the MMIO transport of section 4.2, and the split virtqueue of section 2.7.
import { struct, u16, u32, u64Number } from "../base/wire.ts";

export const MMIO_SIZE = 0x200;
export const MAGIC = 0x7472_6976;
export const TRANSPORT_VERSION = 2;

export const Register = {
  MAGIC: 0x00,
  VERSION: 0x04,
  DEVICE_ID: 0x08,
  DEVICE_FEATURES: 0x10,
  DEVICE_FEATURES_SELECT: 0x14,
  DRIVER_FEATURES: 0x20,
  DRIVER_FEATURES_SELECT: 0x24,
  QUEUE_SELECT: 0x30,
  QUEUE_SIZE_MAX: 0x34,
  QUEUE_SIZE: 0x38,
  QUEUE_READY: 0x44,
  QUEUE_NOTIFY: 0x50,
  INTERRUPT_STATUS: 0x60,
  INTERRUPT_ACK: 0x64,
  STATUS: 0x70,
  DESCRIPTORS_LOW: 0x80,
  DESCRIPTORS_HIGH: 0x84,
  AVAILABLE_LOW: 0x90,
  AVAILABLE_HIGH: 0x94,
  USED_LOW: 0xa0,
  USED_HIGH: 0xa4,
  SHARED_MEMORY_LENGTH_LOW: 0xb0,
  SHARED_MEMORY_LENGTH_HIGH: 0xb4,
  CONFIG: 0x100,
} as const;

export const DeviceStatus = { DRIVER_OK: 4, FEATURES_OK: 8, NEEDS_RESET: 0x40 } as const;
export const Interrupt = { USED_BUFFER: 1, CONFIG_CHANGE: 2 } as const;

/** The two words of feature bits that the device offers: indirect descriptors, and version 1. */
export const FEATURES = [1 << 28, 1] as const;

export const DescriptorFlags = { NEXT: 1, WRITE: 2, INDIRECT: 4 } as const;
export const Descriptor = struct("virtqueue descriptor", { address: u64Number, length: u32, flags: u16, next: u16 });
export const UsedElement = struct("used element", { head: u32, length: u32 });

/** Both rings begin with their flags and their index. */
export const Ring = { FLAGS: 0, INDEX: 2, ENTRIES: 4 } as const;
export const AVAILABLE_NO_INTERRUPT = 1;
