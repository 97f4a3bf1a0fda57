// Finds the root image that a snapshot or a layer was made on, and with it the rest of its build.
import { formatSize } from "../../base/size.ts";
import type { ImageFile } from "../../disk/spec.ts";
import type { GuestName, KnownBuild } from "../../guests/manifest.ts";
import { buildFolders, type GuestLibrary, isSmallRoot } from "../../guests/build.ts";
import { compareRoot, describeRoot, moduleRelease, type RootIdentity, stampedHash } from "./root-image.ts";

export interface FoundRoot {
  build: KnownBuild;
  image: ImageFile;
}

export interface RootSearch {
  guest: GuestName;
  wanted: RootIdentity;
  /** The build, if the snapshot or the layer has a record of it. */
  known?: KnownBuild;
  /** The paths of the snapshot and the layer, beside which an image may lie. */
  near: readonly string[];
  /** The image that the user says is the root. No other is tried. */
  given?: ImageFile;
}

async function inFolders(library: GuestLibrary, { guest, wanted, known }: RootSearch): Promise<FoundRoot | undefined> {
  const hash = stampedHash(wanted);
  for await (const folder of buildFolders(library, guest)) {
    const { build } = folder;
    if (build.root.size !== wanted.size || (hash ?? build.root.sha256) !== build.root.sha256) continue;
    const image = await library.openGuestRoot(folder).catch(() => undefined);
    const likeness = image && (await compareRoot(image, wanted));
    if (image && (likeness === "same" || likeness === "sampled"))
      return { image, build: known?.root?.sha256 === build.root.sha256 ? known : build };
  }
  return undefined;
}

/**
 * Checks whether an image without a manifest is the wanted root. Its modification time is ignored, since someone put it there on purpose.
 */
async function asRoot(library: GuestLibrary, image: ImageFile, { guest, wanted, known }: RootSearch): Promise<FoundRoot | undefined> {
  const likeness = await compareRoot(image, wanted);
  if (likeness === "different") return undefined;
  const root = await describeRoot(image);
  if (likeness !== "same" && (stampedHash(wanted) ?? root.sha256) !== root.sha256) return undefined;
  if (known?.root?.sha256 === root.sha256) return { image, build: known };
  for await (const { build } of buildFolders(library, guest, typeof image === "string" ? image : undefined)) {
    if (build.root.sha256 === root.sha256) return { image, build };
  }
  return { image, build: { name: guest, kernelRelease: await moduleRelease(image), root } };
}

/** A small image is read into memory, because a new layer may take the place of the one that it lies beside. */
async function inBaseImages(library: GuestLibrary, search: RootSearch): Promise<FoundRoot | undefined> {
  for (const image of await library.guestBaseImages(search.near)) {
    const found = await asRoot(library, image, search);
    const root = found?.build.root;
    if (root) return { ...found, image: isSmallRoot(root) ? await library.readGuestFile(search.guest, image, root) : image };
  }
  return undefined;
}

export async function findRoot(library: GuestLibrary, search: RootSearch): Promise<FoundRoot | undefined> {
  if (search.given) return asRoot(library, search.given, search);
  return (await inFolders(library, search)) ?? inBaseImages(library, search);
}

/** The end of a sentence that says which root is missing. `remedy` is the caller's own way to give it. */
export async function missingRoot(library: GuestLibrary, { guest, wanted }: RootSearch, remedy: string): Promise<string> {
  const hash = stampedHash(wanted);
  const marks = `${formatSize(wanted.size)}, ${wanted.size} bytes${hash ? `, SHA-256 ${hash}` : ""}`;
  const retained = await library.retainedGuestsFolder();
  const other = retained ? `, or copy that build's folder build/guest/${guest} into ${retained}` : "";
  return `another build of the ${guest} guest, whose root.qcow2 (${marks}) is not on this computer: ${remedy}${other}`;
}
