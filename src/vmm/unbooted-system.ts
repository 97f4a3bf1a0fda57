import { withoutSecrets } from "../base/url.ts";
import { storage } from "../devices/storage/module.ts";
import type { Hardware } from "./hardware.ts";
import type { VmmEvents } from "./protocol.ts";

/** Whoever gives the default guest a disk with an operating system on it has probably meant to boot that, and is told how. */
export async function warnOfUnbootedSystem(hardware: Hardware, events: VmmEvents): Promise<void> {
  // The first drive is the guest's own root.
  for (const { disk, config, fileNames } of hardware.need(storage).byLun.slice(1)) {
    if (!disk || fileNames.length === 0) continue;
    const [{ diskMedium }, { holdsEfiSystem }] = await Promise.all([
      import("../firmware/uefi/medium.ts"),
      import("../firmware/uefi/volumes.ts"),
    ]);
    // A disk that cannot be read is reported when the guest reads it.
    if (!(await holdsEfiSystem(diskMedium(disk, config.dvd)).catch(() => false))) continue;
    const name = withoutSecrets(fileNames.at(-1)!);
    return events.warning(
      `the default guest is booting, and ${name} is only attached to it: add --uefi to boot that, or --guest default if this is what you want`,
    );
  }
}
