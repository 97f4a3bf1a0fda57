// Saves and restores a mount. Open files are found again by name. The content of those that have no name goes into the snapshot.
import { checkState, decodeState, encodeState, SavedStateError } from "../../../base/saved-state.ts";
import { formatSize, GiB, MiB } from "../../../base/size.ts";
import { constants, O_ACCMODE } from "../../../volume/linux.ts";
import { MemoryStore } from "../../../volume/memory-store.ts";
import { decodeName, encodeName } from "../../../volume/names.ts";
import type { OpenFile } from "../../../volume/open-file.ts";
import { type Extent, type FileToSave, restoreFile, saveFile } from "../../../volume/saved-file.ts";
import type { SavedFile } from "../../../volume/state_pb.ts";
import { LocalVolume, type Volume } from "../../../volume/volume.ts";
import { using, writeAll } from "../../../volume/whole-files.ts";
import type { Node } from "./nodes.ts";
import { canMapForWriting, type Handle, Session, type SessionOptions } from "./session.ts";
import { FuseStateSchema } from "./state_pb.ts";

const { O_WRONLY, O_RDWR, O_CREAT, O_DIRECTORY } = constants;
const MAX_ORPHAN_BYTES = 1 * GiB;

export type Orphans = { node: bigint; file: FileToSave }[];

async function readOrphan(file: OpenFile, readable: boolean): Promise<FileToSave> {
  const stat = await file.stat();
  const xattrs = new Map<string, Uint8Array>();
  for (const name of await file.listXattrs()) xattrs.set(name, await file.getXattr(name));
  const extents: Extent[] = [];
  for (let position = 0; readable && position < stat.size; position += MiB) {
    const bytes = new Uint8Array(Math.min(MiB, stat.size - position));
    extents.push({ position, bytes: bytes.subarray(0, await file.read(bytes, position)) });
  }
  return saveFile(stat, xattrs, extents);
}

/** A guest that forgets a file which it has open has given up the handle too. */
function liveHandles({ handles, nodes }: Session): [number, Handle][] {
  return [...handles].filter(([, { node }]) => nodes.has(node));
}

async function hasName({ locator }: Session, node: Node, file: OpenFile): Promise<boolean> {
  return (await file.stat()).links > 0 && (await locator.follow(node)) !== undefined;
}

export async function collectOrphans(session: Session): Promise<Orphans> {
  const orphans = new Map<Node, { file: OpenFile; readable: boolean }>();
  for (const [, { node, file, flags }] of liveHandles(session)) {
    if (!file || flags & O_DIRECTORY) continue;
    if (orphans.get(node)?.readable || (await hasName(session, node, file).catch(() => false))) continue;
    // Nothing can ever read a nameless file that is open only for writing.
    orphans.set(node, { file, readable: (flags & O_ACCMODE) !== O_WRONLY });
  }
  const saved: Orphans = [];
  let total = 0;
  for (const [node, { file, readable }] of orphans) {
    if (readable && (total += (await file.stat()).size) > MAX_ORPHAN_BYTES) {
      throw new SavedStateError(`the guest holds over ${formatSize(MAX_ORPHAN_BYTES)} of deleted files open on a share`);
    }
    saved.push({ node: BigInt(node.id), file: await readOrphan(file, readable) });
  }
  return saved;
}

export function saveSession(session: Session, orphans: Orphans): Uint8Array {
  const handles = liveHandles(session).map(([id, { node, flags, listing = [] }]) => {
    return { id: BigInt(id), node: BigInt(node.id), flags, listing: listing.map(encodeName) };
  });
  const pages = session.mappedPages.save();
  return encodeState(FuseStateSchema, { ...session.nodes.save(), handles, nextHandle: BigInt(session.nextHandle), orphans, pages });
}

async function restoreOrphan(scratch: Volume, name: string, saved: SavedFile): Promise<void> {
  const { size, xattrs, extents, atimeNs, mtimeNs } = restoreFile(saved);
  await using(scratch.open(name, O_RDWR | O_CREAT, saved), async (file) => {
    for (const { bytes, position } of extents) await writeAll(file, bytes, position);
    for (const [key, value] of xattrs) await file.setXattr(key, value);
    await file.setAttributes({ size, atime: atimeNs, mtime: mtimeNs });
  });
}

export async function restoreSession(volume: Volume, bytes: Uint8Array, options: SessionOptions): Promise<Session> {
  const state = decodeState(FuseStateSchema, bytes);
  const session = new Session(volume, options);
  session.nodes.restore(state, await volume.lstat([]).catch(() => undefined));
  session.leases.restored();
  session.nextHandle = Number(state.nextHandle);

  const scratch = new LocalVolume(new MemoryStore(2 * MAX_ORPHAN_BYTES, { uid: 0, gid: 0, fileMask: 0, directoryMask: 0 }));
  for (const { node, file } of state.orphans) {
    checkState(file, "a deleted file");
    await restoreOrphan(scratch, `${node}`, file);
    const orphan = session.nodes.get(Number(node));
    for (const place of orphan.places) session.nodes.detach(place);
    orphan.isGone = true;
  }
  const orphans = new Set(state.orphans.map(({ node }) => node));
  for (const { id, node: nodeId, flags: savedFlags, listing } of state.handles) {
    checkState(id < state.nextHandle, "an open file's number");
    const node = session.nodes.get(Number(nodeId));
    const flags = savedFlags & (O_ACCMODE | O_DIRECTORY);
    const opening = orphans.has(nodeId)
      ? scratch.open(`${nodeId}`, flags)
      : session.locator.follow(node).then((found) => found && volume.open(found.path, flags));
    // A file that has left the folder since is stale, as it would be on a network share.
    const file = await opening.catch(() => undefined);
    session.add({ node, flags, file, listing: listing.length > 0 ? listing.map(decodeName) : undefined }, Number(id));
    if (canMapForWriting({ flags })) session.mappedPages.watch(node.id);
  }
  session.mappedPages.restore(state.pages);
  for (const node of orphans) await scratch.unlink(`${node}`);
  return session;
}
