// A header holds whole paths, so that it means the same in any working directory. It keeps the relative ones
// that they came from too, for a folder that has moved with its snapshot.

import { workerHost } from "#worker-host";
import type { Header } from "../../state/snapshot_pb.ts";

function changePaths({ drives, shares }: Header, change: (path: string) => string): void {
  const files = [...drives.flatMap(({ image, parents }) => [image, ...parents]), ...shares.map(({ source }) => source)];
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
