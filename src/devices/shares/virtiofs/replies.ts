import { KiB } from "../../../base/size.ts";
import type { ValueOf } from "../../../base/wire.ts";
import { NS_PER_SECOND } from "../../../volume/linux.ts";
import type { Stat } from "../../../volume/store.ts";
import { LEASE_NS } from "./leases.ts";
import type { Node } from "./nodes.ts";
import { type Attr, AttrOut, EntryOut } from "./protocol.ts";

/** Programs size their buffers by this. It is large, because each request is slow. */
const PREFERRED_IO_SIZE = 64 * KiB;

function split(time: bigint): [seconds: bigint, nanoseconds: number] {
  const nanoseconds = ((time % NS_PER_SECOND) + NS_PER_SECOND) % NS_PER_SECOND;
  return [(time - nanoseconds) / NS_PER_SECOND, Number(nanoseconds)];
}

function attrOf(stat: Stat): ValueOf<typeof Attr> {
  const { id, size, blocks, mode, links, uid, gid, rdev } = stat;
  const [[atime, atimeNs], [mtime, mtimeNs], [ctime, ctimeNs]] = [split(stat.atimeNs), split(stat.mtimeNs), split(stat.ctimeNs)];
  const blockSize = PREFERRED_IO_SIZE;
  return { id, size, blocks, atime, mtime, ctime, atimeNs, mtimeNs, ctimeNs, mode, links, uid, gid, rdev, blockSize, flags: 0 };
}

/** Attributes are valid for no time at all, so the guest asks again whenever it needs them. */
export function attrReply(stat: Stat): Uint8Array {
  return AttrOut.encode({ validNs: 0, attr: attrOf(stat) });
}

export function entryReply(node: Node, stat: Stat, isLeased = false): Uint8Array {
  return EntryOut.encode({ node: node.id, entryValidNs: isLeased ? LEASE_NS : 0, attrValidNs: 0, attr: attrOf(stat) });
}
