import { host } from "#host";
import { oneLine } from "../base/errors.ts";
import { isUrl } from "../disk/spec.ts";
import { parseRestoreOptions, type RestoreOptions } from "../machine/snapshot/options.ts";
import { followMovedPaths } from "../machine/snapshot/paths.ts";
import { SnapshotReader } from "../state/snapshot-reader.ts";
import type { File } from "../state/snapshot_pb.ts";
import { warn } from "./exit.ts";
import { serveShares } from "./served-shares.ts";
import type { SiteServer } from "./server.ts";

/** The user has not named what the snapshot does, and so is told of each local file or folder. */
function locationOf(file: File | undefined): string | undefined {
  if (file?.place.case !== "location") return undefined;
  const location = file.place.value;
  if (!isUrl(location) && !/^(mem|opfs):/.test(location)) warn(oneLine(`serving ${location}, which the snapshot names`));
  return location;
}

/** Serves a snapshot and the local files that it names, and gives the page's options for restoring it. */
export async function serveSnapshot(server: SiteServer, file: string, options: RestoreOptions): Promise<RestoreOptions & { restore: string }> {
  const { restore: given } = parseRestoreOptions(options);
  const reader = await SnapshotReader.open(host.locate(file), host.openFile);
  await reader.close();
  followMovedPaths(reader.header);
  const serve = async (location: string): Promise<string> => (isUrl(location) ? location : server.addFile(host.locate(location)));
  const disks: Record<number, string> = {};
  for (const { lun, image } of reader.header.drives) {
    const location = given.disks[lun] ?? locationOf(image);
    if (typeof location === "string") disks[lun] = await serve(location);
  }
  const folders = reader.header.shares.flatMap(({ tag, source, readOnly, uid, gid, fileMask, directoryMask }) => {
    const location = given.shares[tag] ?? locationOf(source);
    return location === undefined ? [] : [{ source: location, tag, readOnly, uid, gid, fileMask, directoryMask }];
  });
  const shares = Object.fromEntries((await serveShares(server, folders)).map(({ tag, source }) => [tag, source]));
  return { ...options, restore: await serve(file), disks, shares, lazy: options.lazy ?? isUrl(file) };
}
