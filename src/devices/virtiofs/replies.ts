import { KiB } from "../../base/size.ts";
import type { ValueOf } from "../../base/wire.ts";
import { NS_PER_SECOND } from "../../volume/linux.ts";
import type { Stat } from "../../volume/store.ts";
import type { Node } from "./nodes.ts";
import { type Attr, AttrOut, EntryOut } from "./protocol.ts";

/** How long the guest may trust a name or attributes, and so how late it can be to see a change on the host. */
const VALID_NS = 500_000_000;
/** Programs size their buffers by this, and each request is dear. */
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

export function attrReply(stat: Stat): Uint8Array {
  return AttrOut.encode({ validNs: VALID_NS, attr: attrOf(stat) });
}

export function entryReply(node: Node, stat: Stat): Uint8Array {
  return EntryOut.encode({ node: node.id, entryValidNs: VALID_NS, attrValidNs: VALID_NS, attr: attrOf(stat) });
}
