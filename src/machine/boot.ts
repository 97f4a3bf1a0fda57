import type { InspectNode } from "../base/inspect.ts";
import { inspectBootImage, loadBootImage } from "../loader/boot-image.ts";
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
  const { kernel, kernelName, initrd, cmdline } = config;
  const image = await prepareKernel({ kernel, kernelName, initrd, cmdline }, layout, { devices: shareDevices(config.shares) });
  return { load: (memory) => loadBootImage(memory, image), inspect: () => inspectBootImage(image) };
}
