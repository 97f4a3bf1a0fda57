// FUSE requests to a volume in memory, and to a folder of the host whose neighbours must stay untouched.

import assert from "node:assert/strict";
import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { query } from "../../../src/base/inspect.ts";
import { concatBytes } from "../../../src/base/wire.ts";
import * as fuse from "../../../src/devices/shares/virtiofs/protocol.ts";
import { VirtioFs } from "../../../src/devices/shares/virtiofs/virtio-fs.ts";
import { openVolume } from "../../../src/volume.ts";
import { constants } from "../../../src/volume/linux.ts";
import { MemoryStore } from "../../../src/volume/memory-store.ts";
import { LocalVolume, type Volume } from "../../../src/volume/volume.ts";
import type { Random } from "../../cpu/random.ts";
import { mutateState } from "../mutate-state.ts";
import { edgy, mutate, nearly } from "../mutate.ts";
import { attempt, type Tally, type Target } from "../target.ts";

const SECRET = "what lies beside the share";
const EIO = 5;
const NAMES = ["a", "b", "c", "d"];
const ODD_NAMES = ["", ".", "..", "../secret", "secret", "a/b", "a/", "\xff\xfe", "x".repeat(255), "x".repeat(5000), "__proto__"];
const text = (value: string) => Buffer.from(`${value}\0`, "latin1");
const memoryStore = () => new MemoryStore(2 ** 21, { uid: 0, gid: 0, fileMask: 0, directoryMask: 0 });

/** What the guest has been given. */
interface Known {
  readonly nodes: number[];
  readonly handles: number[];
}

/** `large` allows offsets and sizes that would fill a real disk. */
function request(random: Random, { nodes, handles }: Known, large: boolean): [keyof typeof fuse.Opcode, Uint8Array] {
  const wide = (value: number) => (large && random.oneIn(15) ? Number(edgy(random, 64)) : value);
  const node = () => (random.oneIn(3) ? fuse.ROOT_ID : nearly(random, random.pick(nodes.slice(-6)), 40));
  const name = () => text(random.pick(random.oneIn(12) ? ODD_NAMES : NAMES));
  const xattr = () => text(random.pick(["user.a", "user.b", "trusted.a", "security.capability", "system.posix_acl_access", "", "user."]));
  const handle = nearly(random, random.pick(handles.slice(-4)), 40);
  const mode = nearly(random, 0o755, 5);
  const flags = nearly(random, random.pick([0, 1, 2, 2, 2 | constants.O_TRUNC, 2 | constants.O_EXCL]), 15);
  const size = random.below(300);
  const transfer = () =>
    fuse.TransferIn.encode({
      handle,
      offset: wide(random.pick([0, 0, 1, 3, 65_500])),
      size: nearly(random, size),
      flags: random.below(8),
      openFlags: random.pick([0, 0, constants.O_APPEND]),
    });
  const onHandle = () => [fuse.HandleIn.encode({ handle })];
  const bodies: Record<string, () => Uint8Array[]> = {
    LOOKUP: () => [name()],
    FORGET: () => [fuse.ForgetIn.encode({ lookups: wide(1) })],
    BATCH_FORGET: () => [
      fuse.BatchForgetIn.encode({ count: nearly(random, 1) }),
      fuse.ForgetOne.encode({ node: node(), lookups: wide(1) }),
    ],
    GETATTR: () => [fuse.GetattrIn.encode({ flags: random.below(2), handle })],
    SETATTR: () => [
      fuse.SetattrIn.encode({
        valid: random.u32() & random.u32(),
        handle,
        size: wide(size),
        mode,
        uid: nearly(random, 0, 2),
        atime: edgy(random, 64),
        mtime: edgy(random, 64),
        mtimeNs: nearly(random, 0, 2),
      }),
    ],
    SYMLINK: () => [name(), text(random.pick(["..", "../secret", "a", ""]))],
    MKNOD: () => [fuse.MknodIn.encode({ mode: (random.below(16) << 12) | 0o644, rdev: nearly(random, 0, 2) }), name()],
    MKDIR: () => [fuse.MkdirIn.encode({ mode }), name()],
    UNLINK: () => [name()],
    RMDIR: () => [name()],
    RENAME: () => [fuse.RenameIn.encode({ newParent: node() }), name(), name()],
    RENAME2: () => [fuse.Rename2In.encode({ newParent: node(), flags: nearly(random, random.below(6)) }), name(), name()],
    LINK: () => [fuse.LinkIn.encode({ node: node() }), name()],
    OPEN: () => [fuse.OpenIn.encode({ flags, openFlags: random.below(2) })],
    OPENDIR: () => [fuse.OpenIn.encode({ flags: nearly(random, 0) })],
    CREATE: () => [fuse.CreateIn.encode({ flags, mode }), name()],
    TMPFILE: () => [fuse.CreateIn.encode({ flags, mode }), name()],
    READ: () => [transfer()],
    READDIR: () => [transfer()],
    READDIRPLUS: () => [transfer()],
    WRITE: () => [transfer(), new Uint8Array(size).fill(7)],
    FALLOCATE: () => [fuse.FallocateIn.encode({ handle, offset: wide(0), length: wide(size), mode: nearly(random, 0) })],
    SETXATTR: () => [fuse.SetxattrIn.encode({ size: nearly(random, size), flags: nearly(random, 0, 3) }), xattr(), new Uint8Array(size)],
    GETXATTR: () => [fuse.Size.encode({ size }), xattr()],
    LISTXATTR: () => [fuse.Size.encode({ size })],
    REMOVEXATTR: () => [xattr()],
    INIT: () => [fuse.InitIn.encode({ major: nearly(random, 7), minor: nearly(random, 36), flags: random.u32() })],
  };
  const choices = Object.keys(fuse.Opcode).filter((each) => (each !== "INIT" && each !== "DESTROY") || random.oneIn(10));
  const kind = random.pick(random.oneIn(5) ? ["CREATE", "MKDIR", "LOOKUP", "OPENDIR"] : choices) as keyof typeof fuse.Opcode;
  const header = fuse.InHeader.encode({
    opcode: nearly(random, fuse.Opcode[kind], 100),
    node: node(),
    uid: nearly(random, 0),
    gid: nearly(random, 0),
  });
  const body = concatBytes((bodies[kind] ?? onHandle)());
  return [kind, concatBytes([header, large && random.oneIn(8) ? mutate(random, body) : body])];
}

async function play(random: Random, tally: Tally, device: VirtioFs, known: Known, steps: number, large: boolean): Promise<void> {
  for (let step = 0; step < steps; step++) {
    const [kind, bytes] = request(random, known, large);
    const room = random.oneIn(20) ? random.between(fuse.OutHeader.size, 200) : 4096;
    const reply = await device.handle(bytes, room);
    const error = -(fuse.OutHeader.read(reply).error | 0);
    assert(reply.length <= room && !Buffer.from(reply).includes(SECRET));
    // It is what an exception of our own would turn into.
    assert.notEqual(error, EIO, `${kind} failed with EIO: ${Buffer.from(bytes).toString("hex").slice(0, 400)}`);
    tally(error ? "error" : "ok");
    const body = reply.subarray(fuse.OutHeader.size);
    if (error) continue;
    if (body.length >= fuse.EntryOut.size && /LOOKUP|MK|LINK|CREATE|TMPFILE/.test(kind)) known.nodes.push(fuse.EntryOut.read(body).node);
    if (body.length >= fuse.OpenOut.size && /OPEN|CREATE|TMPFILE/.test(kind))
      known.handles.push(fuse.OpenOut.read(body, body.length - fuse.OpenOut.size).handle);
  }
  query(device);
}

async function inMemory(random: Random, tally: Tally, known: Known): Promise<void> {
  const store = memoryStore();
  const device = new VirtioFs("share", new LocalVolume(store));
  await play(random, tally, device, known, 200, true);
  // The one reason to refuse is the size of the deleted files that are open.
  if ((await attempt(() => device.prepareToSave())) === "refused") return;
  const saved = [store.save(), device.save()];
  const damaged = random.below(3);
  if (damaged < saved.length) saved[damaged] = mutateState(random, saved[damaged]!);
  const copy = memoryStore();
  const restored = new VirtioFs("share", new LocalVolume(copy));
  const restore = () => (copy.restore(saved[0]!), restored.restore(saved[1]!));
  // Whatever the guest has made can be restored. The machine wraps any error that damaged state gives.
  const outcome = await attempt(restore, damaged < saved.length ? [Error] : []);
  tally(`restore ${outcome}`);
  if (outcome === "accepted") await play(random, tally, restored, known, 30, true);
}

async function inFolder(random: Random, tally: Tally, known: Known): Promise<void> {
  const outside = mkdtempSync(join(tmpdir(), "tabvisor-hostile-"));
  // Links that lead up from the share must stay within this folder, even if they were followed.
  const parent = join(outside, "1", "2", "3");
  const [folder, secret] = [join(parent, "shared"), join(parent, "secret")];
  process.env.XDG_STATE_HOME = join(outside, "state");
  mkdirSync(folder, { recursive: true });
  writeFileSync(secret, SECRET);
  const before = statSync(secret);
  try {
    const volume: Volume = await openVolume(folder);
    const device = new VirtioFs("share", volume);
    await play(random, tally, device, known, 200, false);
    await device.reset();
    await volume.close();
    const { mode, ctimeMs, nlink } = statSync(secret);
    assert.deepEqual(
      [readdirSync(parent), readFileSync(secret, "utf8"), mode, ctimeMs, nlink],
      [["secret", "shared"], SECRET, before.mode, before.ctimeMs, 1],
    );
    tally("folder");
  } finally {
    rmSync(outside, { recursive: true, force: true });
  }
}

export default {
  cases: 120_000,
  reaches: ["ok", "error", "restore accepted", "folder"],
  prepare: () => (random, tally) => (random.oneIn(7) ? inFolder : inMemory)(random, tally, { nodes: [fuse.ROOT_ID], handles: [1] }),
} satisfies Target;
