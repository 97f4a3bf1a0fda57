import { freeBuffer } from "../base/free.ts";
import { KERNEL_WINDOW } from "../debug/linux.ts";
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
  /** The virtual address of the kernel's `_text`, if the last `load` has chosen it at random. */
  text(): bigint | undefined;
  inspect(): Partial<ReturnType<typeof inspectBootImage>>;
}

function randomText({ kaslr, segments }: BootImage): bigint | undefined {
  const start = Math.min(...segments.filter(({ name }) => name === "kernel").map((segment) => segment.start));
  return kaslr && KERNEL_WINDOW.start + BigInt(start - kaslr.physical + kaslr.virtual);
}

async function readImage(
  { kernel, kernelName, initrd, igvm }: BootFiles,
  cmdline: string,
  platform: Platform,
  unpackedPayload?: Uint8Array,
): Promise<BootImage> {
  const { layout, ...hardware } = platform;
  if (igvm) return inFile(kernelName, () => igvmImage(readIgvm(kernel), platform, { cmdline, base: igvm.base }));
  return prepareKernel({ kernel, kernelName, initrd, cmdline, unpackedPayload }, layout, hardware);
}

/**
 * Checks and unpacks the boot files, and throws a `ConfigError` if they are bad. An unpacked kernel is several times the size of its file,
 * so it is not kept. Each reset unpacks it again, to new addresses.
 */
export async function prepareBoot(files: BootFiles, cmdline: string, platform: Platform, unpackedPayload?: Uint8Array): Promise<Boot> {
  let first: BootImage | undefined = await readImage(files, cmdline, platform, unpackedPayload);
  // The summary leaves out random addresses until the image is loaded, because a restored machine's kernel is at other ones.
  let summary = first.kaslr ? { format: first.format } : inspectBootImage(first);
  let text: bigint | undefined;
  return {
    async load(memory) {
      const image = first ?? (await readImage(files, cmdline, platform));
      first = undefined;
      summary = inspectBootImage(image);
      text = randomText(image);
      const state = loadBootImage(memory, image);
      if (image.unpacked) freeBuffer(image.unpacked);
      return state;
    },
    text: () => text,
    inspect: () => summary,
  };
}
