// What a kernel's file tells about the kernel.
import { ConfigError } from "../../base/errors.ts";
import { u16 } from "../../base/wire.ts";
import { KernelFile } from "../../loader/file.ts";
import { openLinux } from "../../loader/kernel.ts";
import type { LinuxKernel } from "../../loader/linux-kernel.ts";
import { isBzImage } from "../../loader/linux-protocol.ts";

/** A bzImage's header has the place of its version string here, less the size of a sector. */
const VERSION_POINTER = 0x20e;
const SECTOR_SIZE = 512;
const BANNER = "Linux version ";
const RELEASE = /^\d[\w.+~^-]{0,63}(?= )/;

/** Each place in the kernel that has the text, as the bytes from there on. */
function* placesOf({ segments }: LinuxKernel, text: string): Generator<Uint8Array> {
  const wanted = new TextEncoder().encode(text);
  for (const { bytes } of segments) {
    for (let at = bytes.indexOf(wanted[0]!); at >= 0; at = bytes.indexOf(wanted[0]!, at + 1)) {
      if (wanted.every((byte, index) => bytes[at + index] === byte)) yield bytes.subarray(at);
    }
  }
}

function releaseAt(bytes: Uint8Array): string | undefined {
  return RELEASE.exec(String.fromCharCode(...bytes.subarray(0, 66)))?.[0];
}

/** The kernel is unpacked only for what its header does not tell. */
export async function examineKernel(
  kernel: Uint8Array,
  kernelName: string,
): Promise<{ release: string; hasText(text: string): Promise<boolean> }> {
  let opening: Promise<LinuxKernel> | undefined;
  const open = (): Promise<LinuxKernel> => (opening ??= openLinux({ kernel, kernelName }));
  const hasText = async (text: string): Promise<boolean> => {
    const linux = await open();
    // A kernel that must unpack itself cannot be searched, so the boot shows whether it has what it needs.
    return linux.format.endsWith("self-extracting") || !placesOf(linux, text).next().done;
  };
  const file = new KernelFile(kernelName, kernel);
  const inHeader = isBzImage(kernel) && releaseAt(kernel.subarray(file.read(u16, VERSION_POINTER) + SECTOR_SIZE));
  if (inHeader) return { release: inHeader, hasText };
  for (const banner of placesOf(await open(), BANNER)) {
    const release = releaseAt(banner.subarray(BANNER.length));
    if (release) return { release, hasText };
  }
  throw new ConfigError(`${kernelName} does not say which release of Linux it is, so no modules can be matched to it`);
}
