// Enters Linux by its 64-bit boot protocol.

import { ConfigError } from "../base/errors.ts";
import { GiB, PAGE_SIZE } from "../base/size.ts";
import type { ValueOf } from "../base/wire.ts";
import type { Platform } from "../firmware/acpi/tables.ts";
import { LOADER_DATA_ADDRESS, RSDP_ADDRESS } from "../firmware/bios-area.ts";
import { type Framebuffer, PIXEL_SIZE } from "../firmware/framebuffer.ts";
import { rangeLength, subtractRanges } from "../memory/range.ts";
import type { ProcessorState } from "../hv/processor-state.ts";
import { type BootImage, firmwareSegments } from "./boot-image.ts";
import { flatGdt, IDENTITY_MAP_SIZE, identityMap, longModeState } from "./entry-state.ts";
import { chooseOffsets } from "./kaslr.ts";
import type { LinuxKernel } from "./linux-kernel.ts";
import {
  BootParams,
  KASLR_FLAG,
  LOADED_HIGH,
  LOADER_UNREGISTERED,
  SCREEN_EFI,
  SEED_SIZE,
  SeedData,
  SETUP_HEADER_OFFSET,
  SETUP_RNG_SEED,
  SetupHeader,
} from "./linux-protocol.ts";
import { e820Map, Placement } from "./placement.ts";
import { applyRelocations } from "./relocations.ts";

/** Encodes a command line as UTF-8 with a final NUL. `limit` is in bytes, and does not count the NUL. */
export function encodeCmdline(cmdline: string, limit: number): Uint8Array {
  if (cmdline.includes("\0")) throw new ConfigError("the command line contains a NUL character");
  const bytes = new TextEncoder().encode(`${cmdline}\0`);
  if (bytes.length - 1 > limit) {
    throw new ConfigError(`the command line has ${bytes.length - 1} bytes, and the kernel takes at most ${limit}`);
  }
  return bytes;
}

/** Places a kernel with its initrd, and gives boot parameters that lack the command line and the memory map. */
export function placeLinux(placement: Placement, kernel: LinuxKernel, initrd: Uint8Array, side: "low" | "high"): Uint8Array {
  placement.addKernel(kernel.name, kernel.segments, [kernel.extent]);
  const limits = { start: kernel.extent.end, end: SetupHeader.read(kernel.setupHeader).lastInitrdAddress + 1 };
  const params = BootParams.encode({ setupHeader: kernel.setupHeader });
  setHeader(params, {
    loaderType: LOADER_UNREGISTERED,
    loadFlags: LOADED_HIGH,
    code32Start: kernel.extent.start,
    initrdAddress: initrd.length === 0 ? 0 : placement.addWithin("initrd", initrd, limits, side),
    initrdSize: initrd.length,
    setupData: 0,
  });
  return params;
}

export function setHeader(params: Uint8Array, fields: Partial<ValueOf<typeof SetupHeader>>): void {
  SetupHeader.write(params, fields, SETUP_HEADER_OFFSET);
}

/** Places the boot parameters and the tables of long mode, and gives the state at the kernel's entry. */
export function placeEntry(placement: Placement, kernel: LinuxKernel, params: Uint8Array): ProcessorState {
  const tables = new Uint8Array(IDENTITY_MAP_SIZE);
  const tablesAddress = placement.addLow("page tables", tables);
  tables.set(identityMap(tablesAddress));
  return {
    ...longModeState(placement.addLow("GDT", flatGdt(64)), tablesAddress),
    rip: BigInt(kernel.entry),
    rsi: BigInt(placement.addLow("boot parameters", params)),
    rsp: BigInt(placement.addLow("stack", new Uint8Array(PAGE_SIZE)) + PAGE_SIZE),
  };
}

function describeScreen(params: Uint8Array, { memory, width, height }: Framebuffer): void {
  const channels = [16, 8, 0, 24].map((shift) => ({ bits: 8, shift }));
  const pitch = width * PIXEL_SIZE;
  BootParams.write(params, {
    screen: { kind: SCREEN_EFI, width, height, depth: PIXEL_SIZE * 8, address: memory.start, size: pitch * height, pitch, channels },
  });
}

export function linuxImage(kernel: LinuxKernel, initrd: Uint8Array, cmdline: string, platform: Platform): BootImage {
  const placement = new Placement(platform.layout);
  const params = placeLinux(placement, kernel, initrd, "high");
  const { cmdlineLimit } = SetupHeader.read(kernel.setupHeader);
  const cmdlineAddress = placement.addLow("command line", encodeCmdline(cmdline, cmdlineLimit));
  // In RAM, the seed would split low memory in /proc/iomem. kexec-tools gives a crash kernel only the first piece, which is too small.
  const setupData = LOADER_DATA_ADDRESS;
  const seed = SeedData.encode({ type: SETUP_RNG_SEED, length: SEED_SIZE });
  setHeader(params, { cmdlineAddress, setupData });
  const e820 = e820Map(platform.layout).map((range) => ({ ...range, length: rangeLength(range) }));
  BootParams.write(params, { rsdp: RSDP_ADDRESS, e820Count: e820.length, e820 });
  if (platform.framebuffer) describeScreen(params, platform.framebuffer);
  const state = placeEntry(placement, kernel, params);
  const entropy = { start: setupData + SeedData.offsets.seed, end: setupData + SeedData.size };

  // The kernel moves last, into the room that everything else has left.
  const others = [...firmwareSegments(platform, seed), ...placement.segments.filter((part) => !kernel.segments.includes(part))];
  const kaslr = chooseOffsets(kernel, cmdline, subtractRanges(platform.layout.ram, [...others, { start: 4 * GiB, end: Infinity }]));
  const shift = kaslr?.physical ?? 0;
  if (kaslr) {
    applyRelocations(kernel.relocations!, kernel.segments, kaslr.virtual);
    setHeader(params, { loadFlags: LOADED_HIGH | KASLR_FLAG, code32Start: kernel.extent.start + shift });
  }
  const segments = [...others, ...kernel.segments.map((part) => ({ ...part, start: part.start + shift, end: part.end + shift }))];
  return {
    format: kernel.format,
    segments,
    entropy,
    unpacked: kernel.unpacked,
    kaslr,
    state: { ...state, rip: state.rip + BigInt(shift) },
  };
}
