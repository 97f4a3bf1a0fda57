// Finds the UEFI variables that are kept beside a served image. The page starts from them, and never writes them, as with `memdiff:`.
import { workerHost } from "#worker-host";
import { imageFileOf, isUrl } from "../disk/spec.ts";
import { decodeNvramFile } from "../firmware/nvram/file-format.ts";
import { keyName } from "../firmware/nvram/variable.ts";
import { diskConfig } from "../disk/input.ts";

/** The path of the first store that one of the local images has. */
export async function storeOfImages(disks: readonly string[], secureBoot: boolean): Promise<string | undefined> {
  for (const { source, dvd } of disks.map(diskConfig)) {
    const image = imageFileOf(source);
    const store = dvd || typeof image !== "string" || isUrl(image) ? undefined : await workerHost.nvramPlaces.find(image);
    if (!store?.content.length) continue;
    // The file takes the place of the Microsoft template, so one without keys would leave Secure Boot unenforced.
    return secureBoot && !decodeNvramFile(store.content, store.name).some(keyName) ? undefined : store.name;
  }
  return undefined;
}
