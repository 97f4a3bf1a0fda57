// The requests that find, make and remove names.
import { constants } from "../../../volume/linux.ts";
import { encodeName } from "../../../volume/names.ts";
import type { Path, Stat } from "../../../volume/store.ts";
import { stale } from "./locator.ts";
import type { Node, Place } from "./nodes.ts";
import { BatchForgetIn, ForgetIn, ForgetOne, LinkIn, MkdirIn, MknodIn, Rename2In, RenameIn } from "./protocol.ts";
import { entryReply } from "./replies.ts";
import type { Operations, Request } from "./request.ts";
import type { Session } from "./session.ts";
import { copyToName } from "./temporary-files.ts";

async function entry({ nodes, locator }: Session, place: Place, make: (path: Path) => Promise<Stat>): Promise<Uint8Array> {
  const stat = await locator.at(place, make);
  return entryReply(nodes.found(place, stat), stat);
}

function markIfGone(node: Node | undefined): void {
  if (node?.places.length === 0) node.isGone = true;
}

async function remove(request: Request, session: Session, call: "unlink" | "rmdir"): Promise<void> {
  const place = request.place(session);
  await session.locator.at(place, (path) => session.volume[call](path));
  session.leases.drop(place);
  markIfGone(session.nodes.detach(place));
}

async function rename(request: Request, session: Session, newParent: number, flags: number): Promise<void> {
  const { nodes, volume, locator, leases } = session;
  const [from, to] = [request.place(session), request.place(session, newParent)];
  await locator.at(from, (source) => locator.at(to, (target) => volume.rename(source, target, flags)));
  const [moved, replaced] = [nodes.detach(from), nodes.detach(to)];
  const [movedLease, replacedLease] = [leases.drop(from), leases.drop(to)];
  nodes.attach(to, moved);
  leases.carry(to, movedLease);
  if (flags !== constants.RENAME_EXCHANGE) return markIfGone(replaced);
  nodes.attach(from, replaced);
  leases.carry(from, replacedLease);
}

async function link(session: Session, node: Node, path: Path): Promise<Stat> {
  const { locator, volume, nodes } = session;
  const file = session.openFileOf(node);
  const isNameless = (await file?.stat())?.links === 0;
  if (!file || !isNameless) return volume.link(((await (file ? locator.follow(node) : locator.find(node))) ?? stale()).path, path);
  const handles = session.handlesOf(node);
  const copy = await copyToName(
    volume,
    file,
    path,
    handles.some(({ wasSynced }) => wasSynced),
  );
  const replaced = new Set(handles.map((handle) => handle.file));
  for (const handle of handles) handle.file = copy;
  for (const each of replaced) await each?.close();
  const stat = await copy.stat();
  nodes.bind(node, stat);
  return stat;
}

export const NAME_OPERATIONS: Operations = {
  async LOOKUP(request, session) {
    const { nodes, locator, leases } = session;
    const place = request.place(session);
    const stat = await locator.lookUp(place);
    const node = nodes.found(place, stat);
    return entryReply(node, stat, leases.grant(place, node, stat));
  },

  FORGET: async (request, { nodes }) => nodes.forget(request.node, request.take(ForgetIn).lookups),

  async BATCH_FORGET(request, { nodes }) {
    for (let { count } = request.take(BatchForgetIn); count > 0; count--) {
      const { node, lookups } = request.take(ForgetOne);
      nodes.forget(node, lookups);
    }
  },

  MKDIR(request, session) {
    const { mode } = request.take(MkdirIn);
    return entry(session, request.place(session), (path) => session.volume.mkdir(path, { ...request.owner, mode }));
  },

  MKNOD(request, session) {
    const { mode, rdev } = request.take(MknodIn);
    return entry(session, request.place(session), (path) => session.volume.mknod(path, mode, rdev, request.owner));
  },

  SYMLINK(request, session) {
    const [place, target] = [request.place(session), request.text()];
    return entry(session, place, (path) => session.volume.symlink(target, path, request.owner));
  },

  LINK(request, session) {
    const node = session.nodes.get(request.take(LinkIn).node);
    return entry(session, request.place(session), (path) => link(session, node, path));
  },

  async READLINK(request, session) {
    const { path } = (await session.locator.find(session.nodes.get(request.node))) ?? stale();
    return encodeName(await session.volume.readlink(path));
  },

  UNLINK: (request, session) => remove(request, session, "unlink"),

  RMDIR: (request, session) => remove(request, session, "rmdir"),

  RENAME: (request, session) => rename(request, session, request.take(RenameIn).newParent, 0),

  RENAME2(request, session) {
    const { newParent, flags } = request.take(Rename2In);
    return rename(request, session, newParent, flags);
  },
};
