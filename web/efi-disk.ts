import { host } from "#host";
import { openImage } from "../src/disk/formats/image.ts";
import { diskMedium } from "../src/firmware/uefi/medium.ts";
import { hasEfiPartition } from "../src/firmware/uefi/partitions.ts";

/** `files` may have its parents. An image that cannot be read has none, and its error is shown when it is used. */
export async function isEfiDisk(file: File, files: readonly File[]): Promise<boolean> {
  try {
    return await hasEfiPartition(diskMedium(await openImage({ file, given: { files } }, host.openFile)));
  } catch {
    return false;
  }
}
