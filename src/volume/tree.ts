import { isDirectory, nowNs, VolumeError } from "./linux.ts";
import { encodeName } from "./names.ts";
import type { Changes, NewInode, Stat, Xattrs } from "./store.ts";

/** A file in a tree that is held in memory. `Body` is what its store keeps beside the attributes. */
export class TreeNode<Body> {
  readonly id: number;
  mode: number;
  uid: number;
  gid: number;
  readonly rdev: number;
  readonly target: string | undefined;
  size: number;
  atimeNs: bigint;
  mtimeNs: bigint;
  ctimeNs: bigint;
  birthtimeNs: bigint;
  xattrs: Xattrs = NO_XATTRS;
  /** How many entries name it, and how many times it is open. */
  names = 0;
  opens = 0;
  readonly body: Body;
  #children: Map<string, TreeNode<Body>> | undefined;
  #subdirectories = 0;

  constructor(id: number, { mode, uid, gid, rdev, target }: NewInode, body: Body) {
    this.id = id;
    this.mode = mode;
    this.uid = uid;
    this.gid = gid;
    this.rdev = rdev;
    this.target = target;
    this.size = target === undefined ? 0 : encodeName(target).length;
    this.atimeNs = this.mtimeNs = this.ctimeNs = this.birthtimeNs = nowNs();
    this.body = body;
  }

  get children(): ReadonlyMap<string, TreeNode<Body>> {
    if (!isDirectory(this)) throw new VolumeError("ENOTDIR");
    return (this.#children ??= new Map());
  }

  /** Points an entry at `child`, or removes it. Returns what it named before. No time changes. */
  setChild(name: string, child: TreeNode<Body> | undefined): TreeNode<Body> | undefined {
    const old = this.children.get(name);
    if (old) this.#count(old, -1);
    if (child) this.#count(child, 1);
    if (child) this.#children?.set(name, child);
    else this.#children?.delete(name);
    return old;
  }

  /** `allocated` is in bytes. */
  stat(allocated = this.size): Stat {
    const { mode, uid, gid, rdev, size, atimeNs, mtimeNs, ctimeNs, birthtimeNs, names } = this;
    const links = isDirectory(this) && names > 0 ? 2 + this.#subdirectories : names;
    const blocks = Math.ceil(allocated / 512);
    return { id: BigInt(this.id), mode, links, uid, gid, rdev, size, blocks, atimeNs, mtimeNs, ctimeNs, birthtimeNs };
  }

  update(changes: Changes): void {
    Object.assign(this, Object.fromEntries(Object.entries(changes).filter(([, value]) => value !== undefined)));
    this.ctimeNs = nowNs();
  }

  /** Updates the file's times after its content or its entries have changed. */
  modified(): void {
    this.mtimeNs = this.ctimeNs = nowNs();
  }

  #count(child: TreeNode<Body>, change: number): void {
    child.names += change;
    if (isDirectory(child)) this.#subdirectories += change;
  }
}

const NO_XATTRS: Xattrs = new Map();
