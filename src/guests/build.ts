// A guest changes with each upgrade of tabvisor, but a snapshot or a kept root works only with the build that it was made on.
// So a machine knows the hashes of its build's files, and this folder finds those files again.
import { MiB } from "../base/size.ts";
import type { ImageFile } from "../disk/spec.ts";
import type { BuildPart } from "../host/builds/builds.ts";
import type { GuestBuild, GuestFile, GuestName } from "./manifest.ts";

/** A build whose root is no larger than this is copied into snapshots and beside kept roots. A larger one is only retained. */
export const MAX_COPIED_SIZE = 64 * MiB;

export function isSmallRoot({ size }: Pick<GuestFile, "size">): boolean {
  return size <= MAX_COPIED_SIZE;
}

export type Bytes = Uint8Array<ArrayBuffer>;

export interface KernelFiles {
  kernel: Uint8Array<ArrayBuffer>;
  kernelName: string;
  initrd: Uint8Array<ArrayBuffer>;
}

/** A whole build, and where its files are. */
export interface BuildFolder {
  build: GuestBuild;
  files: Record<BuildPart, ImageFile>;
}

/** What a machine's VMM asks of its owner's thread, which knows where the guests are. */
export interface GuestLibrary {
  /** Rejects with the advice to build the guest, if it is not installed. */
  installedGuest(guest: GuestName): Promise<BuildFolder>;
  /** The builds that are retained or in a cache, and the one in the folder of the root image `beside`. */
  earlierGuests(guest: GuestName, beside?: string): Promise<BuildFolder[]>;
  /** The root images that have no manifest. `near` has the paths of snapshots and layers, beside which to look. */
  guestBaseImages(near: readonly string[]): Promise<ImageFile[]>;
  /** The build's root, in the form that suits a disk best. */
  openGuestRoot(folder: BuildFolder): Promise<ImageFile>;
  readGuestFile(guest: GuestName, source: ImageFile, file: GuestFile): Promise<Uint8Array<ArrayBuffer>>;
  retainGuest(folder: BuildFolder): Promise<void>;
  retainGuestImage(image: ImageFile, sha256: string): Promise<void>;
  retainedGuestsFolder(): Promise<string | undefined>;
}

/** Reads one of a build's files from the copy in a snapshot or beside a kept root. Gives undefined if the copy lacks the file. */
export type BuildCopy = (file: GuestFile) => Promise<Uint8Array<ArrayBuffer> | undefined>;

/** Yields the installed build, if there is one, and then the earlier builds. Those are looked up only if the caller gets that far. */
export async function* buildFolders(library: GuestLibrary, guest: GuestName, beside?: string): AsyncGenerator<BuildFolder> {
  const installed = await library.installedGuest(guest).catch(() => undefined);
  if (installed) yield installed;
  yield* await library.earlierGuests(guest, beside);
}
