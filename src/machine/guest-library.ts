// The builds of the guests that this computer has. The library lives on the owner's thread, and the VMM calls it from its own.
import { buildStore } from "#builds";
import { host } from "#host";
import { ConfigError } from "../base/errors.ts";
import type { ImageFile } from "../disk/spec.ts";
import { BUILD_PARTS, type StoredBuild } from "../host/builds/builds.ts";
import { GuestBuild, type GuestFile, GuestManifest, type GuestName } from "../guests/manifest.ts";
import { type Bytes, type FileLoader, isFetched } from "./file-loader.ts";
import { type BuildFolder, type GuestLibrary, isSmallRoot } from "../guests/build.ts";

export async function readManifest(loader: FileLoader, guest: GuestName): Promise<GuestManifest> {
  try {
    const bytes = await loader.read(host.guestLocation(guest, "manifest.json"));
    return GuestManifest.parse(JSON.parse(new TextDecoder().decode(bytes)));
  } catch (error) {
    const command = `npx tabvisor guest build ${guest}`;
    const reason = error instanceof ConfigError ? error.message : "its manifest is damaged";
    throw new ConfigError(`the ${guest} guest needs building with "${command}": ${reason}`, { cause: error });
  }
}

export function installedLocation(guest: GuestName, { file, sha256 }: GuestFile): string {
  return host.guestLocation(guest, file, sha256);
}

export async function installedFolder(loader: FileLoader, guest: GuestName): Promise<BuildFolder> {
  const build = GuestBuild.parse(await readManifest(loader, guest));
  const locate = (file: GuestFile): string => installedLocation(guest, file);
  return { build, files: { kernel: locate(build.kernel), initrd: locate(build.initrd), root: locate(build.root) } };
}

export async function readGuestFile(loader: FileLoader, guest: GuestName, source: ImageFile, { file, size }: GuestFile): Promise<Bytes> {
  const bytes = await loader.read(source, size);
  if (bytes.length === size) return bytes;
  throw new ConfigError(`the ${guest} guest's ${file} has ${bytes.length} bytes, and should have ${size}`);
}

/** The root that was fetched last is kept, because a rewind needs it again at once. Workers get copies of it. */
let lastRoot: { sha256: string; bytes: Bytes } | undefined;

/** A small root that is not a local file is read whole, which beats a round trip for every read. */
export async function openRoot(loader: FileLoader, { build: { name, root }, files }: BuildFolder): Promise<ImageFile> {
  if ((typeof files.root === "string" && !isFetched(files.root)) || !isSmallRoot(root)) return files.root;
  if (lastRoot?.sha256 !== root.sha256) lastRoot = { sha256: root.sha256, bytes: await readGuestFile(loader, name, files.root, root) };
  return lastRoot.bytes;
}

async function checkedFolder(guest: GuestName, { manifest, locate }: StoredBuild): Promise<BuildFolder[]> {
  const { data: build } = GuestBuild.safeParse(manifest);
  if (build?.name !== guest) return [];
  const [kernel, initrd, root] = await Promise.all(BUILD_PARTS.map((part) => locate(build[part])));
  return kernel && initrd && root ? [{ build, files: { kernel, initrd, root } }] : [];
}

export async function earlierFolders(guest: GuestName, beside?: string): Promise<BuildFolder[]> {
  return (await Promise.all((await buildStore.list(guest, beside)).map((stored) => checkedFolder(guest, stored)))).flat();
}

/** `loader` reports its progress as part of the start. `silent` reports none, and reads what a later reboot or save needs. */
export function guestLibrary(loader: FileLoader, silent: FileLoader): GuestLibrary {
  // The manifest is fetched only once, since a machine has one guest and each request is slow on a poor network.
  let installed: BuildFolder | undefined;
  return {
    installedGuest: async (guest) => (installed ??= await installedFolder(silent, guest)),
    earlierGuests: earlierFolders,
    guestBaseImages: (near) => buildStore.baseImages(near),
    openGuestRoot: (folder) => openRoot(loader, folder),
    readGuestFile: (guest, source, file) => readGuestFile(silent, guest, source, file),
    retainGuest: ({ build, files }) => buildStore.retain(build, files),
    retainGuestImage: (image, sha256) => buildStore.retainImage(image, sha256),
    retainedGuestsFolder: async () => buildStore.folder(),
  };
}
