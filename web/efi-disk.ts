import { host } from "#host";
import { openImage } from "../src/disk/formats/image.ts";
import { diskMedium } from "../src/firmware/uefi/medium.ts";
import { hasEfiPartition } from "../src/firmware/uefi/partitions.ts";

/**
 * Whether an image has an EFI partition. `files` may include its parents. An unreadable image counts as having none, and its error is shown
 * when the disk is used.
 */
export async function isEfiDisk(file: File, files: readonly File[]): Promise<boolean> {
  try {
    return await hasEfiPartition(diskMedium(await openImage({ file, given: { files } }, host.openFile)));
  } catch {
    return false;
  }
}
