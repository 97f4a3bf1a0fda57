import { freeBuffer } from "../base/free.ts";
import { type BootImage, inspectBootImage, loadBootImage } from "../loader/boot-image.ts";
import { inFile } from "../loader/igvm/error.ts";
import { igvmImage } from "../loader/igvm/load.ts";
import { readIgvm } from "../loader/igvm/read.ts";
import { prepareKernel } from "../loader/kernel.ts";
import type { GuestMemory } from "../memory/guest-memory.ts";
import type { ProcessorState } from "../hv/processor-state.ts";
import type { BootFiles } from "./protocol.ts";
import type { Platform } from "../firmware/acpi/tables.ts";

/** What a machine starts from, at power-on and after each reset. */
export interface Boot {
  load(memory: GuestMemory): Promise<ProcessorState>;
  inspect(): Partial<ReturnType<typeof inspectBootImage>>;
}

async function readImage({ kernel, kernelName, initrd, igvm }: BootFiles, cmdline: string, platform: Platform): Promise<BootImage> {
  const { layout, ...hardware } = platform;
  if (igvm) return inFile(kernelName, () => igvmImage(readIgvm(kernel), platform, { cmdline, base: igvm.base }));
  return prepareKernel({ kernel, kernelName, initrd, cmdline }, layout, hardware);
}

/**
 * Checks and unpacks the boot files, and throws a `ConfigError` if they are bad. An unpacked kernel is several times the size of its file,
 * so it is not kept. Each reset unpacks it again, to new addresses.
 */
export async function prepareBoot(files: BootFiles, cmdline: string, platform: Platform): Promise<Boot> {
  let first: BootImage | undefined = await readImage(files, cmdline, platform);
  // The summary leaves out random addresses until the image is loaded, because a restored machine's kernel is at other ones.
  let summary = first.kaslr ? { format: first.format } : inspectBootImage(first);
  return {
    async load(memory) {
      const image = first ?? (await readImage(files, cmdline, platform));
      first = undefined;
      summary = inspectBootImage(image);
      const state = loadBootImage(memory, image);
      if (image.unpacked) freeBuffer(image.unpacked);
      return state;
    },
    inspect: () => summary,
  };
}
