// The requests that open, read, write and close files and directories.
import { Pacer } from "../../base/pacer.ts";
import { alignUp, MiB } from "../../base/size.ts";
import { concatBytes } from "../../base/wire.ts";
import { constants, O_ACCMODE, typeOf, VolumeError } from "../../volume/linux.ts";
import { encodeName } from "../../volume/names.ts";
import type { OpenFile } from "../../volume/open-file.ts";
import type { Stat } from "../../volume/store.ts";
import { lstatIfThere, using, writeAll } from "../../volume/whole-files.ts";
import { callerWho } from "./attribute-operations.ts";
import type { Node } from "./nodes.ts";
import {
  CreateIn,
  Dirent,
  EntryOut,
  FallocateIn,
  HandleIn,
  OPEN_KILL_SUIDGID,
  OPENED_KEEP_CACHE,
  OPENED_NO_FLUSH,
  OpenIn,
  OpenOut,
  Size,
  TransferIn,
  WRITE_KILL_SUIDGID,
} from "./protocol.ts";
import { entryReply } from "./replies.ts";
import type { Operation, Operations, Request } from "./request.ts";
import type { Session } from "./session.ts";

const { O_RDONLY, O_CREAT, O_EXCL, O_TRUNC, O_DIRECTORY } = constants;
/** The guest's kernel does the appending and the syncing, and gives each write its position. */
const KEPT_FLAGS = O_ACCMODE | O_DIRECTORY;
const DOTS = [".", ".."];

function opened(session: Session, node: Node, file: OpenFile, flags: number, stat: Stat): Uint8Array {
  const handle = session.nextHandle++;
  session.handles.set(handle, { node, file, flags: flags & KEPT_FLAGS });
  const version = `${stat.size} ${stat.mtimeNs} ${stat.ctimeNs}`;
  const keepCache = version === node.versionAtOpen ? OPENED_KEEP_CACHE : 0;
  node.versionAtOpen = version;
  return OpenOut.encode({ handle, flags: keepCache | ((flags & O_ACCMODE) === O_RDONLY ? OPENED_NO_FLUSH : 0) });
}

async function open(request: Request, session: Session, extraFlags: number): Promise<Uint8Array> {
  const { flags, openFlags } = request.take(OpenIn);
  const node = session.nodes.get(request.node);
  const { path, stat } = await session.locate(node);
  const wanted = (flags & (O_ACCMODE | O_TRUNC)) | extraFlags;
  const file = await session.volume.open(path, wanted, callerWho(openFlags & OPEN_KILL_SUIDGID));
  return opened(session, node, file, wanted, stat);
}

/** Offsets 0 and 1 are the dots. With `plus`, each entry comes with what a LOOKUP of it would give. */
async function readDirectory(request: Request, session: Session, plus: boolean): Promise<Uint8Array> {
  const { handle: id, offset, size } = request.take(TransferIn);
  const handle = session.handle(id);
  const listing = (offset > 0 && handle.listing) || (await session.list(id));
  const parent = handle.node;
  const path = session.nodes.pathOf(parent);
  const space = request.space.subarray(0, size);
  let used = 0;
  for (let index = offset; index < DOTS.length + listing.length; index++) {
    const name = DOTS[index] ?? listing[index - DOTS.length]!;
    const bytes = encodeName(name);
    const direntAt = used + (plus ? EntryOut.size : 0);
    const end = alignUp(direntAt + Dirent.size + bytes.length, 8);
    if (end > space.length) break;
    const stat = await lstatIfThere(session.volume, name === "." ? path : name === ".." ? path.slice(0, -1) : [...path, name]).catch(
      // The entries so far have been counted as looked up, so they must reach the guest.
      (error: unknown) => (used > 0 ? null : Promise.reject(error)),
    );
    if (stat === null) break;
    if (!stat) continue;
    space.fill(0, used, end);
    if (plus && index >= DOTS.length) space.set(entryReply(session.nodes.found({ parent, name }, stat), stat), used);
    Dirent.write(space, { id: stat.id, next: index + 1, nameLength: bytes.length, type: typeOf(stat) >> 12 }, direntAt);
    space.set(bytes, direntAt + Dirent.size);
    used = end;
  }
  return space.subarray(0, used);
}

const release: Operation = async (request, session) => {
  const { handle } = request.take(HandleIn);
  const { file } = session.handle(handle);
  session.handles.delete(handle);
  await file?.close();
};

const fsync: Operation = (request, session) => session.file(request.take(HandleIn).handle).fsync();

export const FILE_OPERATIONS: Operations = {
  OPEN: (request, session) => open(request, session, 0),

  OPENDIR: (request, session) => open(request, session, O_DIRECTORY),

  async CREATE(request, session) {
    const { flags, mode, openFlags } = request.take(CreateIn);
    const place = request.place(session);
    const options = { ...request.owner, ...callerWho(openFlags & OPEN_KILL_SUIDGID), mode };
    const wanted = (flags & (O_ACCMODE | O_TRUNC | O_EXCL)) | O_CREAT;
    const file = await session.volume.open(session.nodes.pathAt(place), wanted, options);
    try {
      const stat = await file.stat();
      const node = session.nodes.found(place, stat);
      return concatBytes([entryReply(node, stat), opened(session, node, file, wanted, stat)]);
    } catch (error) {
      await file.close();
      throw error;
    }
  },

  async READ(request, session) {
    const { handle, offset, size } = request.take(TransferIn);
    return request.space.subarray(0, await session.file(handle).read(request.space.subarray(0, size), offset));
  },

  async WRITE(request, session) {
    const { handle, offset, size, flags } = request.take(TransferIn);
    return Size.encode({ size: await session.file(handle).write(request.bytes(size), offset, callerWho(flags & WRITE_KILL_SUIDGID)) });
  },

  /** No store can set space aside, so a file grows by real zeros. Holes inside it stay holes. */
  async FALLOCATE(request, session) {
    const { handle, offset, length, mode } = request.take(FallocateIn);
    if (mode !== 0) throw new VolumeError("ENOTSUP");
    const file = session.file(handle);
    const [{ size }, { freeBlocks, blockSize }] = [await file.stat(), await session.volume.statfs()];
    const [start, end] = [Math.max(size, offset), offset + length];
    if (end - start > freeBlocks * blockSize) throw new VolumeError("ENOSPC");
    const zeros = new Uint8Array(MiB);
    const pacer = new Pacer();
    for (let at = start; at < end; at += zeros.length) {
      await writeAll(file, zeros.subarray(0, end - at), at);
      await pacer.pace();
    }
  },

  READDIR: (request, session) => readDirectory(request, session, false),

  READDIRPLUS: (request, session) => readDirectory(request, session, true),

  FLUSH: (request, session) => session.file(request.take(HandleIn).handle).flush(),

  FSYNC: fsync,

  FSYNCDIR: fsync,

  async SYNCFS(_, { handles, volume }) {
    for (const { file, flags } of handles.values()) if ((flags & O_ACCMODE) !== O_RDONLY) await file?.fsync();
    // A browser's folder saves all of its metadata with any file's.
    await using(volume.open([], O_DIRECTORY), (root) => root.fsync());
  },

  RELEASE: release,

  RELEASEDIR: release,
};
