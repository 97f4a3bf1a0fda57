// A snapshot only names a large local disk, a picked folder, and a URL that had a signature. The page has to supply those.
import { withoutSecrets } from "../../src/base/url.ts";
import { checkShares } from "../../src/devices/shares/options.ts";
import { diskConfig } from "../../src/disk/input.ts";
import { imageFileOf } from "../../src/disk/spec.ts";
import type { DiskInput, FileInput, RestoreOptions, ShareInput } from "../../src/index.ts";
import type { Drive, File as SavedFile, Header } from "../../src/state/snapshot_pb.ts";
import { knownFile } from "../local-files.ts";
import { session } from "../session.ts";
import { askForFiles, type NeededFile } from "../ui/files-dialog.tsx";

function isNeeded(file: SavedFile | undefined): file is SavedFile {
  return file?.place.case === "missing" || file?.hadSecrets === true;
}

/** The whole URL, if the present machine has a disk at that address. */
function presentUrl(bare: string): string | undefined {
  const images = (session.config.value.disks ?? []).map(diskConfig).flatMap(({ source, files = [] }) => [imageFileOf(source), ...files]);
  return images.filter((image) => typeof image === "string").find((url) => withoutSecrets(url) === bare);
}

function neededImage({ base }: Drive, { place, hadSecrets }: SavedFile, given: readonly File[]): NeededFile {
  const name = String(place.value);
  if (hadSecrets) return { name, kind: "url", found: presentUrl(name) };
  const size = Number(base.find((file) => name.endsWith(file.name))?.size ?? 0);
  return { name, kind: "file", size, found: given.find((file) => file.name === name) ?? knownFile(name, size) };
}

function neededFolder(name: string, tag: string): NeededFile {
  const present = checkShares(session.config.value.shares ?? []).find((share) => share.tag === tag)?.source;
  return { name, kind: "folder", found: typeof present === "object" && present.name === name ? present : undefined };
}

/** Gives the options that supply a snapshot's files, or undefined if the user cancels. It asks only for those that the page does not have. */
export async function gatherNeededFiles({ drives, shares }: Header, given: readonly File[] = []): Promise<RestoreOptions | undefined> {
  const images = new Map<string, NeededFile>();
  for (const drive of drives) {
    for (const file of [drive.image, ...drive.parents].filter(isNeeded))
      images.set(`${drive.lun} ${file.place.value}`, neededImage(drive, file, given));
  }
  const folders = shares.flatMap(({ source, tag }) => (isNeeded(source) ? { tag, ...neededFolder(String(source.place.value), tag) } : []));
  const supplied = await askForFiles("The snapshot needs its files", [...images.values(), ...folders]);
  if (!supplied) return undefined;

  const disks: Record<number, DiskInput> = {};
  for (const { lun, image, parents } of drives) {
    const [own, ...others] = [image, ...parents].map(
      (file) => supplied.get(images.get(`${lun} ${file?.place.value}`)!) as FileInput | undefined,
    );
    const files = others.filter((file) => file !== undefined);
    if (own) disks[lun] = { disk: own, files: files.length > 0 ? files : undefined };
  }
  return { disks, shares: Object.fromEntries(folders.map((folder) => [folder.tag, supplied.get(folder) as ShareInput])) };
}
