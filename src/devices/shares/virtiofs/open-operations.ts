// The requests that open files and directories.
import { concatBytes } from "../../../base/wire.ts";
import type { Caller } from "../../../volume/attributes.ts";
import { constants, isFile, O_ACCMODE, VolumeError } from "../../../volume/linux.ts";
import type { OpenFile } from "../../../volume/open-file.ts";
import type { Path, Stat } from "../../../volume/store.ts";
import { isMissing } from "../../../volume/whole-files.ts";
import { callerWho } from "./attribute-operations.ts";
import { stale } from "./locator.ts";
import type { Node, Place } from "./nodes.ts";
import { CreateIn, OPEN_KILL_SUIDGID, OPENED_DIRECT_IO, OPENED_KEEP_CACHE, OPENED_NO_FLUSH, OpenIn, OpenOut } from "./protocol.ts";
import { entryReply } from "./replies.ts";
import type { Operations } from "./request.ts";
import { canMapForWriting, isWritable, type Session } from "./session.ts";
import { createNameless } from "./temporary-files.ts";
import { isUnchanged, versionOf } from "./versions.ts";

const { O_RDONLY, O_WRONLY, O_RDWR, O_CREAT, O_EXCL, O_TRUNC, O_APPEND, O_DIRECTORY } = constants;

interface Opened {
  readonly file: OpenFile;
  readonly stat: Stat;
}

/** A file is always opened for reading too, since the guest may open it again through /proc when it has no name. */
function accessFor(flags: number): number {
  return isWritable({ flags }) ? O_RDWR : O_RDONLY;
}

async function withStat(opening: Promise<OpenFile>): Promise<Opened> {
  const file = await opening;
  try {
    return { file, stat: await file.stat() };
  } catch (error) {
    await file.close();
    throw error;
  }
}

function openReply(session: Session, node: Node, { file, stat }: Opened, flags: number): Uint8Array {
  const version = versionOf(stat);
  const needsFreshPages = canMapForWriting({ flags }) && session.mappedPages.watch(node.id);
  const keepsCache = isUnchanged(node.versionAtOpen, version) && !needsFreshPages;
  node.versionAtOpen = node.versionAtRead = version;
  // Linux's cache splits a write at the end of a page, and an append of the host's could land between the parts. A write that bypasses
  // the cache stays whole. It does not update mappings of the file, so it is not used while a reader has the file open.
  const onlyAppends = (flags & (O_ACCMODE | O_APPEND)) === (O_WRONLY | O_APPEND);
  const isDirect = onlyAppends && session.handlesOf(node).every((other) => (other.flags & O_ACCMODE) === O_WRONLY);
  return OpenOut.encode({
    handle: session.add({ node, file, flags: flags & O_ACCMODE }),
    flags: (keepsCache ? OPENED_KEEP_CACHE : 0) | (isDirect ? OPENED_DIRECT_IO : 0) | (isWritable({ flags }) ? 0 : OPENED_NO_FLUSH),
  });
}

async function createdReply(session: Session, place: Place | undefined, opened: Opened, flags: number): Promise<Uint8Array> {
  try {
    const node = session.nodes.found(place, opened.stat);
    node.isGone = !place;
    return concatBytes([entryReply(node, opened.stat), openReply(session, node, opened, flags)]);
  } catch (error) {
    await opened.file.close();
    throw error;
  }
}

/** Opens a file. Gives undefined if the path no longer leads to a regular file. */
function openAt({ volume }: Session, path: Path, flags: number, caller: Caller): Promise<Opened | undefined> {
  return withStat(volume.open(path, accessFor(flags) | (flags & O_TRUNC), caller)).catch((error: unknown) => {
    if (error instanceof VolumeError && ["ENOENT", "ENOTDIR", "EISDIR", "ELOOP", "ENXIO"].includes(error.code)) return undefined;
    throw error;
  });
}

async function openFile(session: Session, node: Node, flags: number, caller: Caller): Promise<Opened> {
  const { nodes, locator } = session;
  const handles = session.handlesOf(node);
  // The host may have replaced the file since the guest looked its name up, and may do so again each time that the guest tries anew.
  // Unless the guest has the old file open, it cannot tell the difference, so the node then stands for the new one.
  const path = (await locator.find(node))?.path ?? (handles.length === 0 ? nodes.pathOf(node) : undefined);
  const opened = path && (await openAt(session, path, flags, caller));
  if (opened && isFile(opened.stat) && (nodes.recognises(node, opened.stat) || handles.length === 0)) {
    nodes.bind(node, opened.stat);
    return opened;
  }
  await opened?.file.close();
  const needsWriting = isWritable({ flags }) || (flags & O_TRUNC) !== 0;
  const file = handles.find((handle) => handle.file && (isWritable(handle) || !needsWriting))?.file ?? stale();
  if (flags & O_TRUNC) await file.truncate(0, caller);
  return { file, stat: await file.stat() };
}

export const OPEN_OPERATIONS: Operations = {
  async OPEN(request, session) {
    const { flags, openFlags } = request.take(OpenIn);
    const node = session.nodes.get(request.node);
    return openReply(session, node, await openFile(session, node, flags, callerWho(openFlags & OPEN_KILL_SUIDGID)), flags);
  },

  /** A working directory that has been removed can still be opened. */
  async OPENDIR(request, session) {
    const node = session.nodes.get(request.node);
    const file = await session.locator
      .within(node, (path) => session.volume.open(path, O_DIRECTORY))
      .catch((error: unknown) => {
        if (!isMissing(error)) throw error;
        return undefined;
      });
    return OpenOut.encode({ handle: session.add({ node, file, flags: O_DIRECTORY }), flags: OPENED_NO_FLUSH });
  },

  async CREATE(request, session) {
    const { flags, mode, openFlags } = request.take(CreateIn);
    const place = request.place(session);
    const options = { ...request.owner, ...callerWho(openFlags & OPEN_KILL_SUIDGID), mode };
    const wanted = accessFor(flags) | (flags & (O_TRUNC | O_EXCL)) | O_CREAT;
    const creating = session.locator.at(place, (path) => session.volume.open(path, wanted, options));
    return createdReply(session, place, await withStat(creating), flags);
  },

  /** The handle counts as readable whatever the guest asks for, so that a snapshot keeps the bytes for a later link. */
  async TMPFILE(request, session) {
    const { mode } = request.take(CreateIn);
    const directory = session.nodes.get(request.node);
    const creating = session.locator.within(directory, (path) => createNameless(session.volume, path, { ...request.owner, mode }));
    return createdReply(session, undefined, await withStat(creating), O_RDWR);
  },
};
