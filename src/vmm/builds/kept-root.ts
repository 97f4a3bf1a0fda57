// A kept root is a layer over a built guest's root. It stays on the build that it was made on, and has a copy of that beside it.
import { workerHost } from "#worker-host";
import { ConfigError, errorMessage } from "../../base/errors.ts";
import { logger } from "../../base/log.ts";
import { type ByteSource, readBytes } from "../../disk/byte-source.ts";
import { baseCopyOf, bootCopyOf, decodeHeader, HEADER_SLOTS } from "../../disk/layers/layer-format.ts";
import { CHUNK_SIZE } from "../../disk/layers/layer.ts";
import { type DiskConfig, imageFileOf } from "../../disk/spec.ts";
import { BUILD_PARTS } from "../../host/builds/builds.ts";
import type { GuestName } from "../../guests/manifest.ts";
import type { Bytes } from "../../machine/file-loader.ts";
import type { VmmConfig } from "../protocol.ts";
import { readBootCopy, writeBootCopy } from "./boot-copy.ts";
import { type GuestLibrary, isSmallRoot } from "../../guests/build.ts";
import { findRoot, missingRoot } from "./find-root.ts";
import { GuestFiles } from "./guest-files.ts";
import { closing, hashBytes, type RootIdentity } from "./root-image.ts";

const log = logger("disk");

/** The name of the layer that lies directly on the guest's root, if one of the disks has such a layer. */
function keptLayer(disks: readonly DiskConfig[], { guestRoot }: VmmConfig): string | undefined {
  const source = guestRoot === undefined ? undefined : disks.find((disk) => imageFileOf(disk.source) === guestRoot)?.source;
  return source?.kind === "diff" && source.base.kind === "image" ? source.name : undefined;
}

/** Nothing if the layer is new. If it cannot be read, opening the disk says why. */
function recordedRoot(layer: string): Promise<RootIdentity | undefined> {
  return closing(workerHost.openLayer(layer, { writable: false }), async (file) => {
    const slots = await readBytes(file, 0, HEADER_SLOTS * CHUNK_SIZE);
    const header = decodeHeader(slots, layer) ?? decodeHeader(slots.subarray(CHUNK_SIZE), layer);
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

/** Settles which build a new machine boots: the one that its kept root was made on, or else the installed one. */
export async function withGuestBuild(config: VmmConfig, library: GuestLibrary): Promise<VmmConfig> {
  const { guest, installedBuild, guestRoot } = config;
  if (!guest) return config;
  const layer = keptLayer(config.disks, config);
  let files = layer === undefined ? undefined : await buildOfLayer(library, guest, layer);
  if (!files) {
    files = new GuestFiles(library, installedBuild ?? (await library.installedGuest(guest)).build);
    files.setRoot(guestRoot!);
  }
  if (installedBuild && files.build.kernel?.sha256 === installedBuild.kernel.sha256) files.hold(installedBuild.kernel, config.kernel);
  if (installedBuild && files.build.initrd?.sha256 === installedBuild.initrd.sha256) files.hold(installedBuild.initrd, config.initrd!);
  return {
    ...config,
    ...(await files.kernel()),
    cmdline: config.cmdlineIsGiven ? config.cmdline : (files.build.cmdline ?? config.cmdline),
    guestFiles: files,
    guestRoot: files.root,
    disks: config.disks.map((disk, index) => (index === 0 ? files.onRoot(disk, guestRoot) : disk)),
  };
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
  // The first release left this image with an earlier layer of the same name, and its snapshots may have no other copy.
  if (present?.length && !recorded) await library.retainGuestImage(present, await hashBytes(present));
  await replaceFile(name, async (file) => file.write(0, [root]));
}

/** Call it when the machine has opened `disks`, so that it has the layer to itself and knows that the layer fits its root. */
export async function copyBuildBesideLayer(disks: readonly DiskConfig[], config: VmmConfig, library: GuestLibrary): Promise<void> {
  const [layer, files] = [keptLayer(disks, config), config.guestFiles];
  if (layer === undefined || !files) return;
  try {
    const recorded = (await readBootCopy(layer))?.build;
    const root = files.isCopied ? await files.read("root") : undefined;
    if (root) await copyRoot(library, layer, root, recorded !== undefined);
    const kernel = BUILD_PARTS.every((part) => recorded && recorded[part]?.sha256 === files.build[part]?.sha256) ? undefined : await files.matchingKernel();
    if (kernel) await replaceFile(bootCopyOf(layer), (file) => writeBootCopy(file, files.build, kernel));
  } catch (error) {
    log.warn(`the layer ${layer} has no whole copy of its guest beside it, which another computer would need: ${errorMessage(error)}`);
  }
  // A user may copy or move a layer's file alone, except in a browser, where the layer and its copies stay together.
  await files.retain({ download: !files.isCopied });
}
