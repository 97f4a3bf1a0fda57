// Enters Linux by its 64-bit boot protocol.

import { ConfigError } from "../base/errors.ts";
import { PAGE_SIZE } from "../base/size.ts";
import type { Platform } from "../firmware/acpi/tables.ts";
import { RSDP_ADDRESS } from "../firmware/bios-area.ts";
import { rangeLength } from "../memory/range.ts";
import type { BootImage } from "./boot-image.ts";
import { flatGdt, IDENTITY_MAP_SIZE, identityMap, longModeState } from "./entry-state.ts";
import type { LinuxKernel } from "./linux-kernel.ts";
import {
  BootParams,
  LOADED_HIGH,
  LOADER_UNREGISTERED,
  SEED_SIZE,
  SeedData,
  SETUP_HEADER_OFFSET,
  SETUP_RNG_SEED,
  SetupHeader,
} from "./linux-protocol.ts";
import { e820Map, Placement } from "./placement.ts";

/** UTF-8, with its final NUL. `limit` counts bytes without that. */
export function encodeCmdline(cmdline: string, limit: number): Uint8Array {
  if (cmdline.includes("\0")) throw new ConfigError("the command line contains a NUL character");
  const bytes = new TextEncoder().encode(`${cmdline}\0`);
  if (bytes.length - 1 > limit) {
    throw new ConfigError(`the command line has ${bytes.length - 1} bytes, and the kernel takes at most ${limit}`);
  }
  return bytes;
}

/** Where a loader put what the boot parameters point to. */
export interface BootData {
  readonly cmdlineAddress: number;
  readonly initrdAddress: number;
  readonly initrdSize: number;
  readonly setupData?: number;
}

/** Boot parameters that lack only the memory map. */
export function bootParams(kernel: LinuxKernel, data: BootData): Uint8Array {
  const params = BootParams.encode({ rsdp: RSDP_ADDRESS, setupHeader: kernel.setupHeader });
  const loader = { loaderType: LOADER_UNREGISTERED, loadFlags: LOADED_HIGH, code32Start: kernel.extent.start };
  SetupHeader.write(params, { ...loader, setupData: 0, ...data }, SETUP_HEADER_OFFSET);
  return params;
}

function entropySeed(): Uint8Array {
  const seed = crypto.getRandomValues(new Uint8Array(SEED_SIZE));
  return SeedData.encode({ type: SETUP_RNG_SEED, length: SEED_SIZE, seed });
}

export function linuxImage(kernel: LinuxKernel, initrd: Uint8Array, cmdline: string, platform: Platform): BootImage {
  const { cmdlineLimit, lastInitrdAddress } = SetupHeader.read(kernel.setupHeader);
  const placement = new Placement(platform);
  placement.addKernel(kernel.name, kernel.segments, [kernel.extent]);
  const initrdLimits = { start: kernel.extent.end, end: lastInitrdAddress + 1 };
  const params = bootParams(kernel, {
    cmdlineAddress: placement.addLow("command line", encodeCmdline(cmdline, cmdlineLimit)),
    initrdAddress: initrd.length === 0 ? 0 : placement.addHigh("initrd", initrd, initrdLimits),
    initrdSize: initrd.length,
    setupData: placement.addLow("entropy seed", entropySeed()),
  });
  const e820 = e820Map(platform.layout).map((range) => ({ ...range, length: rangeLength(range) }));
  BootParams.write(params, { e820Count: e820.length, e820 });

  const tables = new Uint8Array(IDENTITY_MAP_SIZE);
  const tablesAddress = placement.addLow("page tables", tables);
  tables.set(identityMap(tablesAddress));
  const state = {
    ...longModeState(placement.addLow("GDT", flatGdt(64)), tablesAddress),
    rip: BigInt(kernel.entry),
    rsi: BigInt(placement.addLow("boot parameters", params)),
    rsp: BigInt(placement.addLow("stack", new Uint8Array(PAGE_SIZE)) + PAGE_SIZE),
  };
  return { format: kernel.format, segments: placement.segments, state };
}
