// A kept root is a layer over a built guest's root. It stays on the build that it was made on, and has a copy of that beside it.
import { workerHost } from "#worker-host";
import { ConfigError, errorMessage } from "../../base/errors.ts";
import { logger } from "../../base/log.ts";
import { sha256Hex } from "../../base/sha256.ts";
import { type ByteSource, readBytes } from "../../disk/byte-source.ts";
import { baseCopyOf, bootCopyOf, firstValidHeader, HEADER_SLOTS } from "../../disk/layers/layer-format.ts";
import { CHUNK_SIZE } from "../../disk/layers/layer.ts";
import { type DiskConfig, imageFileOf } from "../../disk/spec.ts";
import { BUILD_PARTS } from "../../host/builds/builds.ts";
import type { GuestName } from "../../guests/manifest.ts";
import type { LoadedGuest } from "../protocol.ts";
import { readBootCopy, writeBootCopy } from "./boot-copy.ts";
import { type Bytes, type GuestLibrary, isSmallRoot } from "../../guests/build.ts";
import { findRoot, missingRoot } from "./find-root.ts";
import { GuestFiles } from "./guest-files.ts";
import { closing, type RootIdentity } from "./root-image.ts";

const log = logger("disk");

/** The name of the layer that lies directly on the guest's root, if one of the disks has such a layer. */
function keptLayer(disks: readonly DiskConfig[], { root: guestRoot }: GuestFiles): string | undefined {
  const source = guestRoot === undefined ? undefined : disks.find((disk) => imageFileOf(disk.source) === guestRoot)?.source;
  return source?.kind === "diff" && source.base.kind === "image" ? source.name : undefined;
}

/** Reads which root a layer was made on. Gives undefined if the layer is new or unreadable, and opening the disk reports the latter. */
function recordedRoot(layer: string): Promise<RootIdentity | undefined> {
  return closing(workerHost.openLayer(layer, { writable: false }), async (file) => {
    const slots = await readBytes(file, 0, HEADER_SLOTS * CHUNK_SIZE);
    const header = firstValidHeader(slots, layer);
    return header?.kind === "diff" && header.base?.length === 1 ? header.base[0] : undefined;
  }).catch(() => undefined);
}

async function buildOfLayer(library: GuestLibrary, guest: GuestName, layer: string): Promise<GuestFiles | undefined> {
  const wanted = await recordedRoot(layer);
  if (!wanted) return undefined;
  const copy = await readBootCopy(layer);
  const other = copy?.build.root?.size === wanted.size ? copy.build.name : guest;
  if (other !== guest) throw new ConfigError(`the layer ${layer} belongs to the ${other} guest, not to the ${guest} one`);
  const search = { guest, wanted, known: copy?.build, near: [layer] };
  const found = await findRoot(library, search);
  if (!found) {
    const remedy = isSmallRoot(wanted)
      ? `copy ${baseCopyOf(layer)} and any ${bootCopyOf(layer)} from where the layer was made`
      : `put that file beside the layer as ${baseCopyOf(layer)}`;
    throw new ConfigError(`the layer ${layer} belongs to another base. It was made on ${await missingRoot(library, search, remedy)}`);
  }
  const files = new GuestFiles(library, found.build, copy && [copy.read]);
  files.setRoot(found.image);
  return files;
}

async function installedBuild({ guest, installed }: LoadedGuest, library: GuestLibrary): Promise<GuestFiles> {
  // If the owner loaded no build, none is installed, and the library rejects with the advice to build one.
  const files = new GuestFiles(library, installed?.build ?? (await library.installedGuest(guest)).build);
  files.setRoot(installed?.root ?? (await library.openGuestRoot(await library.installedGuest(guest))));
  return files;
}

/** Settles which build a new machine boots: the one that its kept root was made on, or else the installed one. */
export async function chooseBuild(loaded: LoadedGuest, library: GuestLibrary): Promise<GuestFiles> {
  const { guest, keep, installed } = loaded;
  const files = (keep !== undefined && (await buildOfLayer(library, guest, keep))) || (await installedBuild(loaded, library));
  for (const part of ["kernel", "initrd"] as const) {
    if (installed && files.build[part]?.sha256 === installed.build[part].sha256) files.hold(installed.build[part], installed.files[part]);
  }
  return files;
}

/** The disk at LUN 0 of a new machine with a built guest. */
export function rootDisk(files: GuestFiles, keep: string | undefined): DiskConfig {
  const layer = keep === undefined ? ({ kind: "memdiff" } as const) : ({ kind: "diff", name: keep } as const);
  return files.onRoot(
    { source: { ...layer, base: { kind: "image", file: files.root!, raw: false } }, readOnly: false, lun: 0 },
    files.root,
  );
}

/** A file that cannot be written whole is left empty, so that it takes no room from the layer. */
function replaceFile(name: string, write: (file: ByteSource) => Promise<void>): Promise<void> {
  return closing(workerHost.openLayer(name, { writable: true }), async (file) => {
    try {
      file.truncate(0);
      await write(file);
      await file.flush();
    } catch (error) {
      file.truncate(0);
      throw error;
    }
  });
}

async function copyRoot(library: GuestLibrary, layer: string, root: Bytes, recorded: boolean): Promise<void> {
  const name = baseCopyOf(layer);
  const present = await closing(workerHost.openLayer(name, { writable: false }), async (file) =>
    isSmallRoot(file) ? readBytes(file, 0, file.size) : undefined,
  ).catch(() => undefined);
  if (present?.length === root.length && present.every((byte, index) => byte === root[index])) return;
  // The first release may have left this image for an earlier layer of the same name. Snapshots may still need it, so it is retained.
  if (present?.length && !recorded) await library.retainGuestImage(present, await sha256Hex(present));
  await replaceFile(name, async (file) => file.write(0, [root]));
}

/**
 * Copies the guest's build beside its kept root. Call this after the machine has opened `disks`, when it holds the layer's lock and knows
 * that the layer fits its root.
 */
export async function copyBuildBesideLayer(disks: readonly DiskConfig[], files: GuestFiles, library: GuestLibrary): Promise<void> {
  const layer = keptLayer(disks, files);
  if (layer === undefined) return;
  try {
    const recorded = (await readBootCopy(layer))?.build;
    const root = files.isCopied ? await files.read("root") : undefined;
    if (root) await copyRoot(library, layer, root, recorded !== undefined);
    const kernel = BUILD_PARTS.every((part) => recorded && recorded[part]?.sha256 === files.build[part]?.sha256)
      ? undefined
      : await files.matchingKernel();
    if (kernel) await replaceFile(bootCopyOf(layer), (file) => writeBootCopy(file, files.build, kernel));
  } catch (error) {
    log.warn(`the layer ${layer} has no whole copy of its guest beside it, which another computer would need: ${errorMessage(error)}`);
  }
  // A user may copy or move a layer's file alone, except in a browser, where the layer and its copies stay together.
  await files.retain({ download: !files.isCopied });
}
