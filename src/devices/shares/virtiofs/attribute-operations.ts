// The requests for a file's attributes, extended or not.
import { concatBytes } from "../../../base/wire.ts";
import type { Attributes, Caller, Time } from "../../../volume/attributes.ts";
import { isDirectory, NAME_MAX, NS_PER_SECOND, VolumeError } from "../../../volume/linux.ts";
import { encodeName } from "../../../volume/names.ts";
import type { Stat } from "../../../volume/store.ts";
import { stale } from "./locator.ts";
import type { Node } from "./nodes.ts";
import { GETATTR_HANDLE, GetattrIn, SetattrFlags, SetattrIn, SetxattrIn, Size, StatfsOut } from "./protocol.ts";
import { attrReply } from "./replies.ts";
import type { Operations } from "./request.ts";
import { isUnchanged, versionOf } from "./versions.ts";

/** The guest's kernel decides whether a change drops a file's set-id bits. This picks a caller for whom the volume does the same. */
export function callerWho(dropsSetId: number): Caller {
  return { callerUid: dropsSetId ? 65_534 : 0 };
}

/** A size of 0 asks how large the value is. */
function sized(value: Uint8Array, size: number): Uint8Array {
  if (size === 0) return Size.encode({ size: value.length });
  if (value.length > size) throw new VolumeError("ERANGE");
  return value;
}

let falseTimes = 0;

/**
 * Linux names a handle in GETATTR only before a read or a seek, and shows the answer to no program. It drops the file's cached pages if
 * the size or the modification time has changed. The host can change a file and keep both, so a time that is slightly off is given
 * whenever the pages may be out of date.
 */
function beforeRead(node: Node, stat: Stat): Stat {
  const before = node.versionAtRead;
  node.versionAtRead = versionOf(stat);
  if (isUnchanged(before, node.versionAtRead)) return stat;
  falseTimes = (falseTimes % 999) + 1;
  return { ...stat, mtimeNs: stat.mtimeNs - BigInt(falseTimes * 1000) };
}

export const ATTRIBUTE_OPERATIONS: Operations = {
  async GETATTR(request, session) {
    const { flags, handle } = request.take(GetattrIn);
    const node = session.nodes.get(request.node);
    if (flags & GETATTR_HANDLE) return attrReply(beforeRead(node, await session.file(handle).stat()));
    // The guest can hold a removed file that it never opened here, such as a FIFO or a working directory.
    const asLastSeen = (): Stat => (!node.stat ? stale() : node.isGone || isDirectory(node.stat) ? { ...node.stat, links: 0 } : node.stat);
    const stat = await session.reach(
      node,
      (_, found) => found,
      (file) => file.stat(),
      asLastSeen,
    );
    if (isDirectory(stat)) await session.leases.check(node, stat, (name, child) => session.locator.isAt(child, { parent: node, name }));
    return attrReply(stat);
  },

  async SETATTR(request, session) {
    const { valid, handle, ...given } = request.take(SetattrIn);
    const when = <Value>(flag: number, value: Value): Value | undefined => (valid & flag ? value : undefined);
    const time = (now: number, seconds: bigint, ns: number): Time => when(now, "now" as const) ?? seconds * NS_PER_SECOND + BigInt(ns);
    const attributes: Attributes = {
      ...callerWho(valid & SetattrFlags.KILL_SUIDGID),
      mode: when(SetattrFlags.MODE, given.mode),
      uid: when(SetattrFlags.UID, given.uid),
      gid: when(SetattrFlags.GID, given.gid),
      size: when(SetattrFlags.SIZE, given.size),
      atime: when(SetattrFlags.ATIME, time(SetattrFlags.ATIME_NOW, given.atime, given.atimeNs)),
      mtime: when(SetattrFlags.MTIME, time(SetattrFlags.MTIME_NOW, given.mtime, given.mtimeNs)),
    };
    if (valid & SetattrFlags.HANDLE) return attrReply(await session.file(handle).setAttributes(attributes));
    const stat = await session.reach(
      session.nodes.get(request.node),
      (path) => session.volume.setAttributes(path, attributes),
      (file) => file.setAttributes(attributes),
    );
    return attrReply(stat);
  },

  async GETXATTR(request, session) {
    const [{ size }, name] = [request.take(Size), request.text()];
    const node = session.nodes.get(request.node);
    return sized(
      await session.reach(
        node,
        (path) => session.volume.getXattr(path, name),
        (file) => file.getXattr(name),
      ),
      size,
    );
  },

  async LISTXATTR(request, session) {
    const node = session.nodes.get(request.node);
    const names = await session.reach(
      node,
      (path) => session.volume.listXattrs(path),
      (file) => file.listXattrs(),
    );
    return sized(concatBytes(names.map((name) => encodeName(`${name}\0`))), request.take(Size).size);
  },

  SETXATTR(request, session) {
    const { size, flags } = request.take(SetxattrIn);
    const [name, value] = [request.text(), request.bytes(size)];
    return session.reach(
      session.nodes.get(request.node),
      (path) => session.volume.setXattr(path, name, value, flags),
      (file) => file.setXattr(name, value, flags),
    );
  },

  REMOVEXATTR(request, session) {
    const name = request.text();
    const node = session.nodes.get(request.node);
    return session.reach(
      node,
      (path) => session.volume.removeXattr(path, name),
      (file) => file.removeXattr(name),
    );
  },

  async STATFS(_, { volume }) {
    const space = await volume.statfs();
    return StatfsOut.encode({ ...space, availableBlocks: space.freeBlocks, fragmentSize: space.blockSize, nameMax: NAME_MAX });
  },
};
