import { host } from "#host";
import { openImage } from "../src/disk/formats/image.ts";
import { diskMedium } from "../src/firmware/uefi/medium.ts";
import { holdsEfiSystem } from "../src/firmware/uefi/volumes.ts";

/**
 * Whether an image holds a system for UEFI. `files` may include its parents. An unreadable image counts as having none, and its error is shown
 * when the disk is used.
 */
export async function isEfiDisk(file: File, files: readonly File[]): Promise<boolean> {
  try {
    return await holdsEfiSystem(diskMedium(await openImage({ file, given: { files } }, host.openFile)));
  } catch {
    return false;
  }
}
