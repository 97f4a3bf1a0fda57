import { checkState, decodeState, encodeState } from "../base/saved-state.ts";
import { BLOCK_SIZE, constants, isDirectory, isSymlink, VolumeError } from "./linux.ts";
import { MemoryContent, Quota } from "./memory-content.ts";
import { checkName, decodeName, encodeName } from "./names.ts";
import { restoreFile, saveFile } from "./saved-file.ts";
import { MemoryVolumeStateSchema, type SavedFile } from "./state_pb.ts";
import type { Defaults, Inode, NewInode, Path, Stat, StatFs, Store, StoreFile, Xattrs } from "./store.ts";
import { TreeNode } from "./tree.ts";

type Node = TreeNode<MemoryContent>;

/** Each name counts as this many bytes of the store's size, so that empty files cannot use up the host's memory. */
const ENTRY_COST = 1024;

function costOf(xattrs: Xattrs): number {
  return [...xattrs].reduce((sum, [name, value]) => sum + name.length + value.length, 0);
}

function statOf(node: Node): Stat {
  return node.stat(node.body.allocated);
}

/** Files that last as long as the store does. */
export class MemoryStore implements Store {
  readonly #quota: Quota;
  #root: Node;
  #nextId = 1;

  constructor(size: number, { uid, gid, directoryMask }: Defaults) {
    this.#quota = new Quota(size);
    this.#root = this.#newNode({ mode: constants.S_IFDIR | (0o755 & ~directoryMask), uid, gid, rdev: 0 });
    this.#root.names = 1;
  }

  find(path: Path): Stat | undefined {
    const node = path.length === 0 ? this.#root : this.#parent(path).children.get(path.at(-1)!);
    return node && statOf(node);
  }

  inode(path: Path): Inode {
    return this.#inode(this.#get(path));
  }

  open(path: Path): StoreFile {
    const node = this.#get(path);
    const changing = <Result>(result: Result): Result => {
      node.size = node.body.size;
      node.modified();
      return result;
    };
    node.opens++;
    return {
      ...this.#inode(node),
      list: () => [...node.children.keys()],
      read: (target, position) => node.body.read(target, position),
      write: (source, position) => changing(node.body.write(source, position)),
      append: (source) => changing(node.body.write(source, node.body.size)),
      truncate: (size) => changing(node.body.truncate(size)),
      flush: () => {},
      close: () => {
        node.opens--;
        this.#freeIfUnused(node);
      },
    };
  }

  readlink(path: Path): string {
    return this.#get(path).target ?? "";
  }

  create(path: Path, inode: NewInode): void {
    this.#quota.take(ENTRY_COST + (inode.target?.length ?? 0));
    this.#put(path, this.#newNode(inode));
  }

  link(from: Path, to: Path): void {
    this.#quota.take(ENTRY_COST);
    this.#put(to, this.#get(from));
  }

  remove(path: Path): void {
    const node = this.#get(path);
    if (isDirectory(node) && node.children.size > 0) throw new VolumeError("ENOTEMPTY", path.join("/"));
    this.#put(path, undefined);
    this.#quota.take(-ENTRY_COST);
    this.#freeIfUnused(node);
  }

  rename(from: Path, to: Path, whiteout?: NewInode): void {
    // Removing a name frees the room that the whiteout needs, so a full store fails before anything has changed.
    if (this.find(to)) this.remove(to);
    if (whiteout) this.#quota.take(ENTRY_COST);
    this.#put(to, this.#put(from, whiteout && this.#newNode(whiteout)));
  }

  exchange(first: Path, second: Path): void {
    this.#put(first, this.#put(second, this.#get(first)));
  }

  statfs(): StatFs {
    const { size, used } = this.#quota;
    return {
      blockSize: BLOCK_SIZE,
      blocks: Math.floor(size / BLOCK_SIZE),
      freeBlocks: Math.floor((size - used) / BLOCK_SIZE),
      files: Math.floor(size / ENTRY_COST),
      freeFiles: Math.floor((size - used) / ENTRY_COST),
    };
  }

  sync(): void {}

  close(): void {}

  /** Saves every file that has a name. */
  save(): Uint8Array {
    const nodes = new Set([this.#root]);
    for (const node of nodes) if (isDirectory(node)) for (const child of node.children.values()) nodes.add(child);
    const files = [...nodes].map((node) => ({
      ...saveFile(statOf(node), node.xattrs, node.body.extents()),
      target: encodeName(node.target ?? ""),
      entries: [...(isDirectory(node) ? node.children : [])].map(([name, { id }]) => ({ name: encodeName(name), id: BigInt(id) })),
    }));
    return encodeState(MemoryVolumeStateSchema, { files, nextId: BigInt(this.#nextId) });
  }

  /** The store must still be empty. */
  restore(state: Uint8Array): void {
    const { files, nextId } = decodeState(MemoryVolumeStateSchema, state);
    const nodes = new Map(files.map((file) => [file.id, this.#restoreFile(file)]));
    const [root] = nodes.values();
    checkState(root && isDirectory(root) && files.every(({ id }) => id < nextId), "a share's files");
    root.names = 1;
    for (const { id, entries } of files) {
      for (const entry of entries) {
        const [name, child] = [decodeName(entry.name), nodes.get(entry.id)];
        checkName(name);
        checkState(child && !(isDirectory(child) && child.names > 0), "an entry of a share");
        this.#quota.take(ENTRY_COST);
        nodes.get(id)?.setChild(name, child);
      }
    }
    [this.#root, this.#nextId] = [root, Number(nextId)];
  }

  #restoreFile(file: SavedFile): Node {
    const { size, xattrs, extents, ...times } = restoreFile(file);
    const target = isSymlink(file) ? decodeName(file.target) : undefined;
    const node = new TreeNode(Number(file.id), { ...file, target }, new MemoryContent(this.#quota));
    this.#quota.take(costOf(xattrs) + (target?.length ?? 0));
    for (const { bytes, position } of extents) checkState(node.body.write(bytes, position) === bytes.length, "a share's size");
    node.body.truncate(size);
    return Object.assign(node, times, { size, xattrs });
  }

  #newNode(inode: NewInode): Node {
    return new TreeNode(this.#nextId++, inode, new MemoryContent(this.#quota));
  }

  #inode(node: Node): Inode {
    return {
      stat: () => statOf(node),
      xattrs: () => node.xattrs,
      update: (changes) => {
        this.#quota.take(costOf(changes.xattrs ?? node.xattrs) - costOf(node.xattrs));
        node.update(changes);
      },
    };
  }

  #get(path: Path): Node {
    let node = this.#root;
    for (const name of path) {
      const child = node.children.get(name);
      if (!child) throw new VolumeError("ENOENT", path.join("/"));
      node = child;
    }
    return node;
  }

  #parent(path: Path): Node {
    return this.#get(path.slice(0, -1));
  }

  /** Returns the node that had the name before. */
  #put(path: Path, node: Node | undefined): Node | undefined {
    const parent = this.#parent(path);
    const old = parent.setChild(path.at(-1)!, node);
    parent.modified();
    for (const each of [old, node]) each?.update({});
    return old;
  }

  #freeIfUnused(node: Node): void {
    if (node.names > 0 || node.opens > 0) return;
    node.body.truncate(0);
    this.#quota.take(-costOf(node.xattrs) - (node.target?.length ?? 0));
  }
}
