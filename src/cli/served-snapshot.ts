// Serves a snapshot, and the files and folders of this computer that it names, to the page that restores it.
import { host } from "#host";
import { locate } from "#locate";
import { oneLine } from "../base/errors.ts";
import { type DiskConfig, type ImageFile, imageFileOf, isUrl, mapImageFile } from "../disk/spec.ts";
import { spellDisk } from "../disk/spell.ts";
import { FileFinder } from "../vmm/snapshot/files.ts";
import { checkGrants } from "../vmm/snapshot/grants.ts";
import { parseRestoreOptions, type RestoreOptions } from "../config/restore-options.ts";
import { readSavedSettings } from "../config/saved-options.ts";
import { followMovedPaths } from "../vmm/snapshot/paths.ts";
import { matchOptions, namedParent, restoredShares } from "../vmm/snapshot/restored-options.ts";
import { IMAGE_SECTORS } from "../state/snapshot-format.ts";
import { SnapshotReader } from "../state/snapshot-reader.ts";
import { type Drive, type File, type Header, Writes } from "../state/snapshot_pb.ts";
import { warn } from "./exit.ts";
import { filesOf } from "./served-options.ts";
import { serveNics } from "./served-relay.ts";
import { serveShares } from "./served-shares.ts";
import type { SiteServer } from "./server.ts";

/** Returns a file's location. It tells the user about a local file, because the snapshot chose it and the user did not. */
function locationOf(file: File | undefined): string | undefined {
  if (file?.place.case !== "location") return undefined;
  const location = file.place.value;
  if (!isUrl(location)) warn(oneLine(`serving ${location}, which the snapshot names`));
  return location;
}

/** The URLs of an image and of its parents. */
async function serveImage(server: SiteServer, file: ImageFile, raw: boolean, files: ImageFile[]): Promise<string[]> {
  if (typeof file === "string" && isUrl(file)) return [file];
  const paths = await filesOf({ source: { kind: "image", file, raw }, readOnly: true, files });
  return Promise.all(paths.map((path) => (isUrl(path) ? path : server.addDisk(locate(path)))));
}

/** How the page must spell a drive, if it has any file outside the snapshot. */
async function serveDrive(server: SiteServer, header: Header, saved: Drive, named: DiskConfig | undefined): Promise<string | undefined> {
  const parents = [...(named?.files ?? []), ...saved.parents.flatMap(({ place }) => (place.case === "location" ? place.value : []))];
  const inPlace = saved.writes === Writes.IMAGE;
  // The page cannot write an image in place. It has the image's sectors from the snapshot, and needs only the parent.
  if (inPlace && header.requiredFeatures.includes(IMAGE_SECTORS)) {
    const parent = saved.writtenParent && (namedParent(saved, named) ?? locationOf(saved.writtenParent));
    const files = parent ? await serveImage(server, parent, saved.writtenParentRaw, parents) : [];
    return spellDisk({ ...named, source: { kind: "memdiff", base: { kind: "image", file: "image" } }, files });
  }
  const image = named ? imageFileOf(named.source) : locationOf(saved.image);
  if (image === undefined) return named && spellDisk(named);
  const [url, ...files] = await serveImage(server, image, saved.raw, parents);
  const source = mapImageFile(named?.source ?? { kind: "image", file: image }, () => url!);
  return spellDisk({ ...named, source: inPlace && source.kind === "image" ? { kind: "memdiff", base: source } : source, files });
}

/** Gives the page's options for restoring the snapshot. */
export async function serveSnapshot(
  server: SiteServer,
  file: string,
  options: RestoreOptions,
): Promise<RestoreOptions & { restore: string }> {
  const location = locate(file);
  const reader = await SnapshotReader.open(location, host.openFile);
  await reader.close();
  const { header } = reader;
  followMovedPaths(header);
  const named = matchOptions(header, parseRestoreOptions(options).choices);
  const shares = restoredShares(header, new FileFinder([], undefined), named);
  const net = named.settings.net ?? readSavedSettings(header.options).net;
  // Only the folders can be written. The page keeps layers and variables in the browser.
  checkGrants({ disks: [], shares, net }, header.grants, isUrl(location) ? undefined : location, named);
  const disks: Record<number, string> = {};
  for (const saved of header.drives) {
    const disk = await serveDrive(
      server,
      header,
      saved,
      named.disks.find(({ lun }) => lun === saved.lun),
    );
    if (disk !== undefined) disks[saved.lun] = disk;
  }
  const restore = isUrl(location) ? location : await server.addFile(location);
  return {
    ...options,
    restore,
    disks,
    shares: await serveShares(server, shares),
    net: await serveNics(server, net),
    lazy: options.lazy ?? isUrl(file),
  };
}
