// The structures of the Linux x86 boot protocol (Documentation/x86/boot.rst and zero-page.rst).

import { array, ascii, bytes, reserved, struct, u8, u16, u32, u64Number } from "../base/wire.ts";

/** The setup header is at the same offset in a bzImage and in the boot parameters. */
export const SETUP_HEADER_OFFSET = 0x1f1;
export const SETUP_MAGIC = "HdrS";
export const SETUP_MAGIC_OFFSET = 0x202;

export function isBzImage(bytes: Uint8Array): boolean {
  return String.fromCharCode(...bytes.subarray(SETUP_MAGIC_OFFSET, SETUP_MAGIC_OFFSET + SETUP_MAGIC.length)) === SETUP_MAGIC;
}

export const SetupHeader = struct("Linux setup header", {
  setupSectors: u8,
  rootFlags: u16,
  systemParagraphs: u32,
  ramSize: u16,
  videoMode: u16,
  rootDevice: u16,
  bootFlag: u16,
  jumpOpcode: u8,
  /** How far the header reaches beyond the start of `magic`. */
  jumpDistance: u8,
  magic: ascii(4),
  version: u16,
  realMode: reserved(8),
  loaderType: u8,
  loadFlags: u8,
  setupMoveSize: u16,
  code32Start: u32,
  initrdAddress: u32,
  initrdSize: u32,
  heap: reserved(8),
  cmdlineAddress: u32,
  lastInitrdAddress: u32,
  kernelAlignment: u32,
  relocatable: u8,
  minimumAlignment: u8,
  extendedLoadFlags: u16,
  cmdlineLimit: u32,
  subarchitecture: reserved(12),
  payloadOffset: u32,
  payloadLength: u32,
  setupData: u64Number,
  preferredAddress: u64Number,
  initSize: u32,
});

export const LOADER_UNREGISTERED = 0xff;
export const LOADED_HIGH = 1;
/** Tells the kernel that it was placed at random, so that it randomises its other regions of virtual memory too. */
export const KASLR_FLAG = 2;
export const HAS_64_BIT_ENTRY = 1;
export const ENTRY_64_OFFSET = 0x200;
/** The protocol versions that added the payload's place, `initSize`, and `extendedLoadFlags`. */
export const VERSION = { payload: 0x208, initSize: 0x20a, extendedLoadFlags: 0x20c, latest: 0x20f } as const;

const E820Entry = struct("e820 entry", { start: u64Number, length: u64Number, type: u32 });
const MAX_E820_ENTRIES = 128;

const Channel = struct("colour channel", { bits: u8, shift: u8 });
/** The part of `screen_info` that describes a linear framebuffer. */
const ScreenInfo = struct("Linux screen information", {
  text: reserved(15),
  kind: u8,
  points: reserved(2),
  width: u16,
  height: u16,
  depth: u16,
  address: u32,
  size: u32,
  commandLine: reserved(4),
  pitch: u16,
  channels: array(Channel, 4),
  rest: reserved(0x42),
});
/** A framebuffer as UEFI would have left it. Linux's `efifb` takes one without any firmware. */
export const SCREEN_EFI = 0x70;

export const BootParams = struct("Linux boot parameters", {
  screen: ScreenInfo,
  rsdp: u64Number,
  firmware: reserved(0x170),
  e820Count: u8,
  legacy: reserved(8),
  setupHeader: bytes(0x9f),
  diskSignatures: reserved(0x40),
  e820: array(E820Entry, MAX_E820_ENTRIES),
  rest: reserved(0x330),
});

export const SEED_SIZE = 32;
export const SETUP_RNG_SEED = 9;
export const SeedData = struct("entropy seed", { next: u64Number, type: u32, length: u32, seed: bytes(SEED_SIZE) });
