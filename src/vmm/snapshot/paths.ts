// A header holds absolute paths, so that it means the same in any working directory. It also keeps the relative paths that the user gave,
// in case a folder is moved together with its snapshot.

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

/** Falls back on the relative path wherever the absolute one no longer exists. */
export function followMovedPaths(header: Header): void {
  const relative = new Map(Object.entries(header.relativePaths));
  changePaths(header, (path) => workerHost.wholePath(path) ?? relative.get(path) ?? path);
}
