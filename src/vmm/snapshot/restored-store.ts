// A restored machine goes on keeping its UEFI variables where it kept them. Like a disk, that store may have moved on.

import { sameBytes } from "../../firmware/nvram/bytes.ts";
import { encodeNvramFile } from "../../firmware/nvram/file-format.ts";
import type { VmmConfig } from "../protocol.ts";
import type { UefiDevice } from "../../devices/uefi/device.ts";
import { cannotBeHad, hasMovedOn, type Revert } from "../../state/moved-on.ts";
import type { RestoreChoices } from "../../config/restore-options.ts";

/**
 * Call it when the drives are open, and call the function that it returns when the firmware has been restored. That function compares
 * the store with the snapshot's variables.
 */
export async function openSavedStore(uefi: UefiDevice | undefined, config: VmmConfig, { revert }: RestoreChoices): Promise<() => Revert | undefined> {
  if (!uefi) return () => undefined;
  const nvram = await uefi
    .useBootDiskStore(config.guest !== undefined)
    .then(() => uefi.open())
    .catch((error: unknown) => Promise.reject(cannotBeHad(error)));
  const stored = nvram.list();
  return () => {
    const file = config.uefi?.nvram;
    if (file === undefined || sameBytes(encodeNvramFile(stored), encodeNvramFile(nvram.list()))) return undefined;
    if (stored.length > 0 && !revert) throw hasMovedOn(`${file}, which keeps the UEFI variables,`);
    return () => nvram.store();
  };
}
