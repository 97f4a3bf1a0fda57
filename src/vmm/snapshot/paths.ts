// A header holds whole paths, so that it means the same in any working directory. It keeps the relative ones
// that they came from too, for a folder that has moved with its snapshot.

import { workerHost } from "#worker-host";
import type { Drive, File, Header } from "../../state/snapshot_pb.ts";

/** The images that a drive names. Its layers are not among them. */
export function imagesOf({ image, parents, writtenParent }: Drive): (File | undefined)[] {
  return [image, writtenParent, ...parents];
}

function changePaths({ drives, shares, uefi }: Header, change: (path: string) => string): void {
  const files = [...drives.flatMap(imagesOf), ...shares.map(({ source }) => source)];
  if (uefi?.nvram) uefi.nvram = change(uefi.nvram);
  for (const file of files) if (file?.place.case === "location") file.place.value = change(file.place.value);
  for (const layer of drives.flatMap(({ layers }) => layers)) layer.name &&= change(layer.name);
}

export function completePaths(header: Header): void {
  changePaths(header, (path) => {
    const whole = workerHost.wholePath(path) ?? path;
    if (whole !== path) header.relativePaths[whole] = path;
    return whole;
  });
}

/** Goes back to the relative path wherever the whole one leads nowhere. */
export function followMovedPaths(header: Header): void {
  const relative = new Map(Object.entries(header.relativePaths));
  changePaths(header, (path) => workerHost.wholePath(path) ?? relative.get(path) ?? path);
}
