// The requests that read, write and close open files and directories.
import { Pacer } from "../../../base/pacer.ts";
import { alignUp, MiB } from "../../../base/size.ts";
import { constants, typeOf, VolumeError } from "../../../volume/linux.ts";
import { encodeName } from "../../../volume/names.ts";
import type { Path, Stat } from "../../../volume/store.ts";
import { isMissing, writeAll } from "../../../volume/whole-files.ts";
import { callerWho } from "./attribute-operations.ts";
import {
  Dirent,
  EntryOut,
  FallocateIn,
  HandleIn,
  Size,
  TRANSFER_LOCK_OWNER,
  TransferIn,
  WRITE_CACHE,
  WRITE_KILL_SUIDGID,
} from "./protocol.ts";
import type { Operation, Operations, Request } from "./request.ts";
import type { Session } from "./session.ts";

const DOTS = [".", ".."];

/**
 * Offsets 0 and 1 are "." and "..". Only a mount from an older snapshot asks with `plus`. The entries' attributes are then left empty,
 * since they would be out of date at once.
 */
async function readDirectory(request: Request, session: Session, plus: boolean): Promise<Uint8Array | void> {
  const { handle: id, offset, size } = request.take(TransferIn);
  const handle = session.handle(id);
  let path = (await session.locator.find(handle.node))?.path;
  // A directory that has been removed is empty.
  if (!path) return;
  const listing = (offset > 0 && handle.listing) || (await session.list(id));
  const space = request.space.subarray(0, size);
  let used = 0;
  for (let index = offset; index < DOTS.length + listing.length; index++) {
    const name = DOTS[index] ?? listing[index - DOTS.length]!;
    const bytes = encodeName(name);
    const direntAt = used + (plus ? EntryOut.size : 0);
    const end = alignUp(direntAt + Dirent.size + bytes.length, 8);
    if (end > space.length) break;
    const look = (directory: Path): Promise<Stat> => {
      path = directory;
      return session.volume.lstat(name === "." ? directory : name === ".." ? directory.slice(0, -1) : [...directory, name]);
    };
    // An entry that is not there has been removed, unless the whole directory has just moved.
    const stat = await look(path)
      .catch(() => session.locator.within(handle.node, look))
      .catch((error: unknown) => (isMissing(error) ? undefined : Promise.reject(error)));
    if (!stat) continue;
    space.fill(0, used, end);
    Dirent.write(space, { id: stat.id, next: index + 1, nameLength: bytes.length, type: typeOf(stat) >> 12 }, direntAt);
    space.set(bytes, direntAt + Dirent.size);
    used = end;
  }
  return space.subarray(0, used);
}

const release: Operation = (request, session) => session.release(request.take(HandleIn).handle);

const fsync: Operation = (request, session) => {
  const { handle: id } = request.take(HandleIn);
  const [handle, file] = [session.handle(id), session.file(id)];
  handle.wasSynced = true;
  return session.storing(handle, () => file.fsync());
};

export const FILE_OPERATIONS: Operations = {
  async READ(request, session) {
    const { handle, offset, size, flags } = request.take(TransferIn);
    const bytes = request.space.subarray(0, await session.file(handle).read(request.space.subarray(0, size), offset));
    if (!(flags & TRANSFER_LOCK_OWNER)) session.mappedPages.loaded(session.handle(handle).node.id, bytes, offset);
    return bytes;
  },

  async WRITE(request, session) {
    const { handle: id, offset, size, flags, openFlags } = request.take(TransferIn);
    const [handle, bytes] = [session.handle(id), request.bytes(size)];
    if (flags & WRITE_CACHE) {
      await session.storing(handle, () => session.mappedPages.writeBack(handle.node.id, session.file(id), bytes, offset));
      return Size.encode({ size });
    }
    const file = session.file(id);
    const isDirect = (flags & TRANSFER_LOCK_OWNER) !== 0;
    // A write drops a file's capabilities. Linux does that itself only for a write through its cache.
    if (isDirect && !handle.wasWritten) await file.removeXattr("security.capability").catch(() => undefined);
    handle.wasWritten = true;
    // The guest's idea of where the file ends may be out of date.
    const append = (openFlags & constants.O_APPEND) !== 0;
    const written = await file.write(bytes, offset, { ...callerWho(flags & WRITE_KILL_SUIDGID), append });
    if (!isDirect) session.mappedPages.written(handle.node.id, bytes.subarray(0, written), offset);
    return Size.encode({ size: written });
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

  FLUSH(request, session) {
    const handle = session.handle(request.take(HandleIn).handle);
    return session.storing(handle, async () => handle.file?.flush());
  },

  FSYNC: fsync,

  FSYNCDIR: fsync,

  RELEASE: release,

  RELEASEDIR: release,
};
