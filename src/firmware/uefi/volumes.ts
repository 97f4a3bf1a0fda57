// Looks into a disk as the firmware would, for code that has to know what is on it before the firmware runs.

import { FatVolume } from "./fat/volume.ts";
import { type Medium, sliceMedium } from "./medium.ts";
import { findPartitions } from "./partitions.ts";

/** Whether a medium has an EFI system partition, and the places where it may have a file system: the whole of it, and each partition. */
export async function volumesOf(medium: Medium): Promise<{ hasEsp: boolean; volumes: Medium[] }> {
  const partitions = await findPartitions(medium);
  const volumes = [medium, ...partitions.map(({ offset, size }) => sliceMedium(medium, offset, size))];
  return { hasEsp: partitions.some(({ system }) => system), volumes };
}

/** Whether a medium has an EFI system partition, or an EFI folder on any FAT volume. */
export async function holdsEfiSystem(medium: Medium): Promise<boolean> {
  const { hasEsp, volumes } = await volumesOf(medium);
  if (hasEsp) return true;
  for (const volume of volumes) if (await (await FatVolume.open(volume))?.find(["EFI"])) return true;
  return false;
}
