import type { InspectNode } from "../base/inspect.ts";
import { inspectBootImage, loadBootImage } from "../loader/boot-image.ts";
import { inFile } from "../loader/igvm/error.ts";
import { igvmImage } from "../loader/igvm/load.ts";
import { readIgvm } from "../loader/igvm/read.ts";
import { prepareKernel } from "../loader/kernel.ts";
import type { GuestMemory } from "../memory/guest-memory.ts";
import type { MemoryLayout } from "../memory/layout.ts";
import type { ProcessorState } from "../partition/processor-state.ts";
import type { VmmConfig } from "./protocol.ts";
import { shareDevices } from "./shares.ts";

/** What a machine starts from, at power-on and after each reset. */
export interface Boot {
  load(memory: GuestMemory): ProcessorState;
  inspect(): InspectNode;
}

/** Checks and unpacks the boot files. Whatever is wrong with them is a `ConfigError` from here. */
export async function prepareBoot(config: VmmConfig, layout: MemoryLayout): Promise<Boot> {
  const { kernel, kernelName, initrd, cmdline, igvm } = config;
  const devices = shareDevices(config.shares);
  const image = igvm
    ? inFile(kernelName, () => igvmImage(readIgvm(kernel), { layout, devices }, { cmdline, base: igvm.base }))
    : await prepareKernel({ kernel, kernelName, initrd, cmdline }, layout, { devices });
  return { load: (memory) => loadBootImage(memory, image), inspect: () => inspectBootImage(image) };
}
