// The requests that find, make and remove names.
import { constants } from "../../volume/linux.ts";
import { encodeName } from "../../volume/names.ts";
import type { Path, Stat } from "../../volume/store.ts";
import type { Place } from "./nodes.ts";
import { BatchForgetIn, ForgetIn, ForgetOne, LinkIn, MkdirIn, MknodIn, Rename2In, RenameIn } from "./protocol.ts";
import { entryReply } from "./replies.ts";
import type { Operations, Request } from "./request.ts";
import type { Session } from "./session.ts";

async function entry({ nodes }: Session, place: Place, find: (path: Path) => Promise<Stat>): Promise<Uint8Array> {
  const stat = await find(nodes.pathAt(place));
  return entryReply(nodes.found(place, stat), stat);
}

async function remove(request: Request, session: Session, call: "unlink" | "rmdir"): Promise<void> {
  const place = request.place(session);
  await session.volume[call](session.nodes.pathAt(place));
  session.nodes.detach(place);
}

async function rename(request: Request, session: Session, newParent: number, flags: number): Promise<void> {
  const { nodes, volume } = session;
  const [from, to] = [request.place(session), request.place(session, newParent)];
  await volume.rename(nodes.pathAt(from), nodes.pathAt(to), flags);
  const [moved, replaced] = [nodes.detach(from), nodes.detach(to)];
  nodes.attach(to, moved);
  if (flags === constants.RENAME_EXCHANGE) nodes.attach(from, replaced);
}

export const NAME_OPERATIONS: Operations = {
  LOOKUP: (request, session) => entry(session, request.place(session), (path) => session.volume.lstat(path)),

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

  SYMLINK: (request, session) =>
    entry(session, request.place(session), (path) => session.volume.symlink(request.text(), path, request.owner)),

  async LINK(request, session) {
    const existing = await session.locate(session.nodes.get(request.take(LinkIn).node));
    return entry(session, request.place(session), (path) => session.volume.link(existing.path, path));
  },

  async READLINK(request, session) {
    const { path } = await session.locate(session.nodes.get(request.node));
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
