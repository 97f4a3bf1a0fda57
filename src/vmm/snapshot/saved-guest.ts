// The build of a saved machine's guest: how a header names it, and how a restore finds it again.

import { create } from "@bufbuild/protobuf";
import { workerHost } from "#worker-host";
import { checkState, SavedStateError } from "../../base/saved-state.ts";
import type { ImageFile } from "../../disk/spec.ts";
import { BUILD_PARTS } from "../../host/builds/builds.ts";
import type { Attachment } from "../../state/migration-link.ts";
import { SnapshotReader } from "../../state/snapshot-reader.ts";
import { type Drive, type GuestBuild, GuestBuildSchema, GuestFileSchema, type Header } from "../../state/snapshot_pb.ts";
import { readBootCopy } from "../builds/boot-copy.ts";
import { type BuildCopy, type GuestLibrary, MAX_COPIED_SIZE } from "../../guests/build.ts";
import { findRoot, missingRoot, type RootSearch } from "../builds/find-root.ts";
import { GuestFiles } from "../builds/guest-files.ts";
import { compareRoot } from "../builds/root-image.ts";
import { type GuestName, KnownBuild } from "../../guests/manifest.ts";
import type { FileNamer } from "./files.ts";
import { savedIdentity } from "./saved-drive.ts";

/** The snapshot that a machine is being restored from. */
export interface OpenSnapshot {
  file: string | Blob;
  reader: SnapshotReader;
}

/** Describes the guest's build. A migration attaches the build's files. A snapshot keeps them in records that a restore can skip. */
export async function describeGuest(guest: GuestFiles, attachTo: FileNamer | undefined): Promise<GuestBuild> {
  const attached = attachTo && (await guest.contents());
  // The target of a migration may be another version of tabvisor, which looks for a large build among the retained ones.
  if (attachTo && !guest.isCopied) await guest.retain({ download: false });
  const { kernelRelease, cmdline } = guest.build;
  const saved = create(GuestBuildSchema, { kernelRelease, cmdline });
  for (const part of BUILD_PARTS) {
    const entry = guest.build[part];
    const bytes = entry && attached?.get(entry.sha256);
    saved[part] = entry && create(GuestFileSchema, { ...entry, size: BigInt(entry.size), content: bytes && attachTo?.attach(bytes) });
  }
  return saved;
}

/** What a snapshot carries of its guest, by hash. A build that is too large for that is retained on this computer instead. */
export async function carriedFiles(guest: GuestFiles | undefined): Promise<ReadonlyMap<string, Uint8Array>> {
  if (guest && !guest.isCopied) await guest.retain({ download: true });
  return guest?.contents() ?? new Map();
}

function savedBuild(name: GuestName, saved: GuestBuild): KnownBuild {
  const files = BUILD_PARTS.map((part) => [part, saved[part] && { ...saved[part], size: Number(saved[part].size) }]);
  const { data } = KnownBuild.safeParse({ ...saved, ...Object.fromEntries(files), name });
  checkState(data, "the build of its guest");
  return data;
}

/** A reboot or a save may ask long after the restore has closed the file, which is then opened again. */
function copyInSnapshot({ file, reader }: OpenSnapshot): BuildCopy {
  return async ({ sha256, size }) => {
    if (size > MAX_COPIED_SIZE) return undefined;
    if (!reader.closed) return reader.guestFile(sha256, size);
    const reopened = await SnapshotReader.open(file, workerHost.openFile);
    return reopened.guestFile(sha256, size).finally(() => reopened.close());
  };
}

function copyInAttachments(saved: GuestBuild | undefined, attachments: readonly Attachment[]): BuildCopy {
  return async ({ sha256 }) => {
    const place = BUILD_PARTS.map((part) => saved?.[part]).find((entry) => entry?.sha256 === sha256)?.content?.place;
    const found = place?.case === "attachment" ? attachments[place.value] : undefined;
    return found instanceof Uint8Array ? (found as Uint8Array<ArrayBuffer>) : undefined;
  };
}

export interface SavedGuest {
  guest: GuestName;
  header: Header;
  attachments: readonly Attachment[];
  /** Absent in a migration. */
  snapshot?: OpenSnapshot;
  /** The image that the user gives in place of a drive's own. */
  given(lun: number): ImageFile | undefined;
}

/** A machine of the first release that ran on a root other than the installed one named that root as it would any image. */
function rootDrive({ drives, guestBuild }: Header): Drive | undefined {
  return drives.find(({ image }) => image?.place.case === "guestRoot") ?? (guestBuild ? undefined : drives.find(({ lun }) => lun === 0));
}

/** Finds the root quickly in the usual cases: the header's build is installed, or the saved machine carries it. */
async function namedRoot(files: GuestFiles, library: GuestLibrary): Promise<ImageFile | undefined> {
  const installed = await library.installedGuest(files.build.name).catch(() => undefined);
  if (installed && installed.build.root.sha256 === files.build.root?.sha256) return library.openGuestRoot(installed);
  return files.isCopied ? files.read("root") : undefined;
}

/** Finds a saved machine's build, and its root if a drive lies on that. If the root is missing, the error says how to supply it. */
export async function restoreGuest(
  { guest, header, attachments, snapshot, given }: SavedGuest,
  library: GuestLibrary,
): Promise<GuestFiles> {
  const copies = [snapshot ? copyInSnapshot(snapshot) : copyInAttachments(header.guestBuild, attachments)];
  const named = header.guestBuild && new GuestFiles(library, savedBuild(guest, header.guestBuild), copies);
  const withoutRoot = async (): Promise<GuestFiles> => named ?? new GuestFiles(library, (await library.installedGuest(guest)).build);
  const drive = rootDrive(header);
  const wanted = drive && savedIdentity(drive.base).at(-1);
  if (!drive || !wanted) return withoutRoot();

  const quick = named && !given(drive.lun) ? await namedRoot(named, library) : undefined;
  if (named && quick) {
    named.setRoot(quick);
    return named;
  }

  const place = drive.image?.place;
  const own = place?.case === "location" ? place.value : place?.case === "attachment" ? attachments[place.value] : undefined;
  const image = given(drive.lun) ?? (typeof own === "string" || own instanceof Blob || own instanceof Uint8Array ? own : undefined);
  const layers = drive.layers.filter(({ kind }) => kind === "diff").map(({ name }) => name);
  const boot = layers[0] === undefined ? undefined : await readBootCopy(layers[0]);
  const near = typeof snapshot?.file === "string" ? [snapshot.file, ...layers] : layers;
  const search: RootSearch = { guest, wanted, known: named?.build ?? boot?.build, near, given: image };
  // A large image that the header names by its path is left as it is. It may be any disk, and hashing it would take long.
  const found = place?.case === "guestRoot" || wanted.size <= MAX_COPIED_SIZE ? await findRoot(library, search) : undefined;
  if (found && (place?.case === "guestRoot" || found.build.kernelRelease)) {
    const files = new GuestFiles(library, found.build, boot ? [...copies, boot.read] : copies);
    files.setRoot(found.image);
    return files;
  }
  // A wrong image is left for the drive to report when it opens, since that can say how it differs.
  if (place?.case !== "guestRoot" || (image && (await compareRoot(image, wanted)) === "different")) return withoutRoot();
  if (named?.failure) throw named.failure;
  throw new SavedStateError(
    `the saved machine ran on ${await missingRoot(library, search, `give that file with --disk FILE,lun=${drive.lun}`)}`,
  );
}
